/** What a member may send in one turn: about a packet. */
export const QUANTUM = 1500;

/** A member's place in one ring. */
export class Seat<Member> {
  next: Seat<Member> = this;
  previous: Seat<Member> = this;
  allowance = 0;

  constructor(readonly member: Member) {}
}

/** Shares by bytes: a member's turn lasts until it has spent its allowance, and it pays for overspending. */
export class Ring<Member> {
  size = 0;
  private head: Seat<Member> | undefined;

  /** Its turn comes after all the others'. */
  add(seat: Seat<Member>): void {
    const head = (this.head ??= seat);
    seat.next = head;
    seat.previous = this.size++ === 0 ? seat : head.previous;
    seat.previous.next = head.previous = seat;
    seat.allowance = QUANTUM;
  }

  remove(seat: Seat<Member>): void {
    seat.previous.next = seat.next;
    seat.next.previous = seat.previous;
    if (this.head === seat) this.head = this.size === 1 ? undefined : seat.next;
    seat.next = seat.previous = seat;
    this.size--;
  }

  /** The seat whose turn it is. The ring is not empty. */
  turn(): Seat<Member> {
    let seat = this.head!;
    if (this.size === 1) seat.allowance = QUANTUM;
    for (; seat.allowance <= 0; seat = seat.next) seat.allowance += QUANTUM;
    return (this.head = seat);
  }

  /** Passes over the seat whose turn it is, at no cost to it. */
  skip(): void {
    this.head = this.head?.next;
  }
}
