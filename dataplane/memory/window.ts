/**
 * A limit on buffered bytes, charged to the memory budget. Since most tunnels are idle or slow, the minimum
 * size is charged only when data is stuck in it. The window grows with traffic, and shrinks when its identity
 * is short of memory.
 */
import type { Account, Reviewed } from './budget.js';

export interface WindowKind {
  /** The minimum and the maximum size, in bytes. */
  readonly least: number;
  readonly most: number;
  /** Its first size while memory is ample. */
  readonly ample?: number;
  /** Bytes of memory for each byte of size. 1 unless given. */
  readonly cost?: number;
  /** The bytes are socket buffers, which the process's resident memory does not include. */
  readonly inKernel?: boolean;
}

export interface WindowOwner {
  /** Bytes that shrinking would not free: data that waits, or credit that the peer has been promised. */
  pinned?(): number;
  onResize?(size: number, before: number): void;
  /** Called at each review, to refresh any figure that is too costly to measure in every call of `pinned`. */
  onReview?(): void;
}

/** When memory is tight, a window has to be filled this often in a second to keep its size, or to grow. */
const TIGHT_FILLS_PER_SECOND = 4;

export class Window implements Reviewed {
  size: number;
  most: number;
  /**
   * The owner clears this while shrinking would block other users of the window, such as a connection's
   * streams.
   */
  mayShrink = true;

  private charged = 0;
  /** The bytes carried since the last review. The window tries to double when they reach `growAt`. */
  private traffic = 0;
  private growAt: number;
  /** Whether the window is in the budget's set for review. */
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

  /** Counts traffic without growing, for a window whose owner sizes it with `request`. */
  count(bytes: number): void {
    this.traffic += bytes;
    if (!this.listed) this.list();
  }

  /** Counts traffic, and doubles after half a window of it, which keeps ahead of the sender's slow start. */
  use(bytes: number): void {
    this.count(bytes);
    if (this.traffic < this.growAt || this.size >= this.most) return;
    if (this.traffic >= TIGHT_FILLS_PER_SECOND * this.size || !this.account.tight)
      this.request(2 * this.size);
    this.growAt = this.traffic + this.size / 2;
  }

  /** Grows as far toward `size` as the budget allows. Returns whether it is now that large. */
  request(size: number): boolean {
    if (size <= this.size) return true;
    const affordable = this.size + Math.floor(this.account.room / (this.kind.cost ?? 1));
    const granted = Math.min(size, this.most, affordable);
    if (granted > this.size) this.resize(granted);
    return this.size >= size;
  }

  /**
   * Call it when `pinned` may have risen. Returns whether the charge rose. A later review lowers it again.
   */
  pin(): boolean {
    const chargeDue = this.chargeDue();
    if (chargeDue <= this.charged) return false;
    this.charge(chargeDue);
    return true;
  }

  /**
   * Shrinks the window to what its traffic justifies if memory is tight, and brings its charge up to date.
   */
  review(): boolean {
    this.owner.onReview?.();
    const justified = Math.max(this.kind.least, Math.floor(this.traffic / TIGHT_FILLS_PER_SECOND));
    if (justified < this.size && this.mayShrink && this.account.tight) this.resize(justified);
    this.charge(this.chargeDue());
    this.traffic = 0;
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
    this.charge(this.chargeDue());
  }

  private chargeDue(): number {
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
