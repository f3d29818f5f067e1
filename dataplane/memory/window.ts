/**
 * A limit on buffered bytes whose size comes out of the budget. Its least size is free until it is full,
 * since most tunnels are idle or slow. It grows with use, and shrinks when its identity runs short.
 */
import type { Account, Reviewed } from './budget.js';

export interface WindowKind {
  readonly least: number;
  readonly most: number;
  /** Its first size while memory is ample. */
  readonly ample?: number;
  /** Bytes of memory for each byte of size. 1 unless given. */
  readonly cost?: number;
  readonly inKernel?: boolean;
}

export interface WindowOwner {
  /** Bytes that shrinking would not free: data that waits, or credit that the peer has been promised. */
  pinned?(): number;
  onResize?(size: number, before: number): void;
  /** The time to refresh what is too costly to measure in `pinned`. */
  onReview?(): void;
}

/** When memory is tight, a window has to be filled this often in a second to keep its size, or to grow. */
const TIGHT_TURNS = 4;

export class Window implements Reviewed {
  size: number;
  most: number;
  /** False while a smaller size would starve someone. */
  mayShrink = true;

  private charged = 0;
  /** Bytes since the last review, and how many of them it takes to grow. */
  private moved = 0;
  private growAt: number;
  private listed = false;
  private closed = false;

  constructor(
    private readonly account: Account,
    private readonly kind: WindowKind,
    private readonly owner: WindowOwner = {},
  ) {
    this.size = kind.least;
    this.most = kind.most;
    this.growAt = kind.least / 2;
  }

  /** Widens a new window if memory is ample. */
  open(): void {
    if (this.kind.ample && this.account.ample) this.request(this.kind.ample);
  }

  /** Counts traffic, for a window that something else sizes. */
  count(bytes: number): void {
    this.moved += bytes;
    if (!this.listed) this.list();
  }

  /** Counts traffic, and doubles after half a window of it, which keeps ahead of the sender's slow start. */
  use(bytes: number): void {
    this.count(bytes);
    if (this.moved < this.growAt || this.size >= this.most) return;
    if (this.moved >= TIGHT_TURNS * this.size || !this.account.tight) this.request(2 * this.size);
    this.growAt = this.moved + this.size / 2;
  }

  /** Grows as far toward `size` as the budget allows. Returns whether it is now that large. */
  request(size: number): boolean {
    if (size <= this.size) return true;
    const affordable = this.size + Math.floor(this.account.room / (this.kind.cost ?? 1));
    const granted = Math.min(size, this.most, affordable);
    if (granted > this.size) this.resize(granted);
    return this.size >= size;
  }

  /** To be called when more has been pinned. Returns whether the charge rose. A review lowers it again. */
  pin(): boolean {
    const due = this.due();
    if (due <= this.charged) return false;
    this.charge(due);
    return true;
  }

  review(): boolean {
    this.owner.onReview?.();
    const earned = Math.max(this.kind.least, Math.floor(this.moved / TIGHT_TURNS));
    if (earned < this.size && this.mayShrink && this.account.tight) this.resize(earned);
    this.charge(this.due());
    this.moved = 0;
    this.growAt = this.size / 2;
    return (this.listed = this.charged > 0);
  }

  close(): void {
    this.closed = true;
    this.charge(0);
    this.account.budget.reviewed.delete(this);
  }

  private resize(size: number): void {
    if (this.closed) return;
    const before = this.size;
    this.size = size;
    this.owner.onResize?.(size, before);
    this.charge(this.due());
  }

  private due(): number {
    if (this.closed) return 0;
    const { least, cost = 1 } = this.kind;
    return Math.max(cost * (this.size - least), this.owner.pinned?.() ?? 0);
  }

  private charge(bytes: number): void {
    this.account.charge(bytes - this.charged, this.kind.inKernel ?? false);
    this.charged = bytes;
    if (bytes > 0 && !this.listed) this.list();
  }

  private list(): void {
    this.listed = true;
    if (!this.closed) this.account.budget.reviewed.add(this);
  }
}
