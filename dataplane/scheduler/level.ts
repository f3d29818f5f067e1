import { FairRing } from './ring.js';
import type { Source } from './source.js';

/** The waiting sources of one urgency. */
export class Level {
  size = 0;
  readonly datagrams = new FairRing<Source>();
  /** The incremental streams, and the first of the non-incremental ones. */
  readonly streams = new FairRing<Source>();
  /** The non-incremental streams, in stream order. */
  readonly sequential: Source[] = [];
  /** Above zero, datagrams have had more than their share. */
  balance = 0;

  add(source: Source, sparse: boolean): void {
    this.size++;
    const id = source.streamId;
    if (id === undefined) return this.datagrams.add(source.slot, sparse);
    if (source.incremental) return this.streams.add(source.slot, sparse);
    const place = this.sequential.findLastIndex((other) => other.streamId! <= id) + 1;
    this.sequential.splice(place, 0, source);
    if (place > 0) return;
    if (this.sequential[1]) this.streams.remove(this.sequential[1].slot);
    this.streams.add(source.slot, sparse);
  }

  remove(source: Source): void {
    this.size--;
    if (source.streamId === undefined) return this.datagrams.remove(source.slot);
    if (source.incremental) return this.streams.remove(source.slot);
    const place = this.sequential.indexOf(source);
    this.sequential.splice(place, 1);
    if (place > 0) return;
    this.streams.remove(source.slot);
    if (this.sequential[0]) this.streams.add(this.sequential[0].slot, false);
  }

  /** For a waiting source that is no longer sparse. */
  demote(source: Source): void {
    (source.streamId === undefined ? this.datagrams : this.streams).demote(source.slot);
  }

  /** Whether the source waits behind an earlier non-incremental stream. */
  holdsBack(source: Source): boolean {
    return source.streamId !== undefined && !source.incremental && this.sequential[0] !== source;
  }
}
