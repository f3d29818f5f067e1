import type { Fields } from '../http-message.js';
import { ECN_MASK } from '../packet.js';
import { readVarint, varintEnd, varintLength, writeVarint } from '../varint.js';
import type { EcnContexts } from './ecn-contexts.js';
import type { Framing, PayloadReceiver } from './framing.js';

const DATAGRAM_CAPSULE = 0x00;
const PLAIN_FIELDS: Fields = { 'capsule-protocol': '?1' };

/** RFC 9297, 9298 and 9484: a quarter stream ID or a DATAGRAM capsule, then a context ID. */
export class ContextFraming implements Framing {
  readonly datagramIds: readonly number[];
  contextIds: readonly number[];
  ecn: boolean;
  protected readonly datagramCapsule: number = DATAGRAM_CAPSULE;
  /** Whether a context ID is on the wire. */
  protected numbered = true;
  /** The context whose payloads start with a byte for the ECN bits, if there is one. */
  protected byteContext: number | undefined;
  /** The contexts that were added while the tunnel ran. */
  private added?: Set<number>;

  /** `streamId` is undefined where there are no QUIC datagrams. `contexts` are the tunnel's own. */
  constructor(
    streamId: number | undefined,
    private readonly contexts: readonly number[],
    protected readonly ecnContexts: EcnContexts | undefined,
  ) {
    this.datagramIds = streamId === undefined ? [] : [streamId / 4];
    this.contextIds = ecnContexts ? [...new Set([...contexts, ...ecnContexts.ids])] : contexts;
    this.ecn = ecnContexts !== undefined;
    this.byteContext = ecnContexts?.byteContext;
  }

  get fields(): Fields {
    return { ...PLAIN_FIELDS, ...this.ecnContexts?.fields };
  }

  contextId(context: number, tos: number): number {
    if (!this.numbered) return context === 0 ? 0 : -1;
    if (context === 0) return this.ecnContexts ? this.ecnContexts.contextOf(tos) : 0;
    return this.has(context) ? context : -1;
  }

  addContext(context: number): boolean {
    if (this.contextIds.includes(context)) return false;
    (this.added ??= new Set()).add(context);
    this.contextIds = [...this.contextIds, context];
    return true;
  }

  removeContext(context: number): boolean {
    if (!this.added?.delete(context)) return false;
    this.contextIds = this.contextIds.filter((id) => id !== context);
    return true;
  }

  carriesPayload(capsuleType: number): boolean {
    return capsuleType === this.datagramCapsule;
  }

  writeDatagramHead(out: Buffer, at: number, context: number, tos: number): number {
    return this.writeContext(
      out,
      writeVarint(out, at, this.datagramIds[0]!),
      this.contextId(context, tos),
      tos,
    );
  }

  writeCapsuleHead(out: Buffer, at: number, context: number, tos: number, length: number): number {
    const id = this.contextId(context, tos);
    const contextBytes = this.numbered ? varintLength(id) + Number(id === this.byteContext) : 0;
    at = writeVarint(out, writeVarint(out, at, this.datagramCapsule), contextBytes + length);
    return this.writeContext(out, at, id, tos);
  }

  readDatagram(_id: number, bytes: Buffer, start: number, end: number, receiver: PayloadReceiver): boolean {
    let context = 0;
    let tos: number | undefined = 0;
    if (this.numbered) {
      const payload = varintEnd(bytes, start, end);
      if (payload < 0) return false;
      context = readVarint(bytes, start);
      start = payload;
    }
    if (context !== 0 && !this.has(context)) {
      if (context !== this.ecnContexts?.byteContext) tos = this.ecnContexts?.tosOf(context);
      else tos = start < end && bytes[start]! <= ECN_MASK ? bytes[start++] : undefined;
      if (tos === undefined) return false;
      context = 0;
    }
    receiver.onDatagram(context, bytes, start, end, tos);
    return true;
  }

  readCapsule(type: number, bytes: Buffer, start: number, end: number, receiver: PayloadReceiver): boolean {
    return this.readDatagram(type, bytes, start, end, receiver);
  }

  private has(context: number): boolean {
    return this.contexts.includes(context) || this.added?.has(context) === true;
  }

  private writeContext(out: Buffer, at: number, id: number, tos: number): number {
    if (!this.numbered) return at;
    at = writeVarint(out, at, id);
    if (id === this.byteContext) out[at++] = tos & ECN_MASK;
    return at;
  }
}
