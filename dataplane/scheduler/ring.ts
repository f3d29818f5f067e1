/** What a member may send in one turn: about a packet. */
export const QUANTUM = 1500;

/** A member's slot in one ring. It holds the list's links, so joining a ring allocates nothing. */
export class RingSlot<Member> {
  next: RingSlot<Member> = this;
  previous: RingSlot<Member> = this;
  /** The bytes that the member may still send in this turn. Negative if it has sent too much. */
  deficit = 0;

  constructor(readonly member: Member) {}
}

/**
 * Deficit round robin: each member in turn may send `QUANTUM` bytes. What it sends beyond that is taken from
 * its next turn, so members get equal bytes whatever the size of their packets.
 */
export class Ring<Member> {
  size = 0;
  private head: RingSlot<Member> | undefined;

  /** Adds a slot at the end of the round. */
  add(slot: RingSlot<Member>): void {
    const head = (this.head ??= slot);
    slot.next = head;
    slot.previous = this.size++ === 0 ? slot : head.previous;
    slot.previous.next = head.previous = slot;
    slot.deficit = QUANTUM;
  }

  remove(slot: RingSlot<Member>): void {
    slot.previous.next = slot.next;
    slot.next.previous = slot.previous;
    if (this.head === slot) this.head = this.size === 1 ? undefined : slot.next;
    slot.next = slot.previous = slot;
    this.size--;
  }

  /** The slot whose turn it is. The ring is not empty. */
  turn(): RingSlot<Member> {
    let slot = this.head!;
    if (this.size === 1) slot.deficit = QUANTUM;
    for (; slot.deficit <= 0; slot = slot.next) slot.deficit += QUANTUM;
    return (this.head = slot);
  }

  /** Passes over the slot whose turn it is, at no cost to it. */
  skip(): void {
    this.head = this.head?.next;
  }
}
