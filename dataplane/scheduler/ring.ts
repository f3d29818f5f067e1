/** What a member may send in one turn: about a packet. */
export const QUANTUM = 1500;

/** A member's slot in one ring. It holds the list's links, so joining a ring allocates nothing. */
export class RingSlot<Member> {
  next: RingSlot<Member> = this;
  previous: RingSlot<Member> = this;
  /** The bytes that the member may still send in this turn. Negative if it has sent too much. */
  deficit = 0;
  /** Which of a `FairRing`'s two rings it is in. */
  sparse = false;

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

/** Two rings, as in fq_codel (RFC 8290): the members that are sparse take their turns before the others. */
export class FairRing<Member> {
  private readonly sparse = new Ring<Member>();
  private readonly bulk = new Ring<Member>();

  get size(): number {
    return this.sparse.size + this.bulk.size;
  }

  get hasSparse(): boolean {
    return this.sparse.size > 0;
  }

  add(slot: RingSlot<Member>, sparse: boolean): void {
    slot.sparse = sparse;
    (sparse ? this.sparse : this.bulk).add(slot);
  }

  remove(slot: RingSlot<Member>): void {
    (slot.sparse ? this.sparse : this.bulk).remove(slot);
    slot.sparse = false;
  }

  /** For a member that is no longer sparse. */
  demote(slot: RingSlot<Member>): void {
    if (!slot.sparse) return;
    this.remove(slot);
    this.add(slot, false);
  }

  turn(): RingSlot<Member> {
    return (this.sparse.size > 0 ? this.sparse : this.bulk).turn();
  }
}
