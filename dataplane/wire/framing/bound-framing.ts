import type { Fields } from '../http-message.js';
import { ECN_MASK } from '../packet.js';
import { readVarint, varintEnd } from '../varint.js';
import { ContextFraming } from './context-framing.js';
import type { BoundEcn, EcnContexts } from './ecn-contexts.js';
import { PAYLOAD_ONLY, type PayloadReceiver } from './framing.js';

/**
 * Bound UDP, in which each added context is a flow of its own. With a target, ECN is that target's, as in any
 * tunnel (`ofTarget`). Without one, a context has ECN if the request set IDs aside for it (`setAside`).
 */
export class BoundFraming extends ContextFraming {
  /** The ECN of each open context that has it, and that context, by each of its IDs on the wire. */
  private readonly variants = new Map<number, { context: number; ecn: EcnContexts }>();

  constructor(
    streamId: number | undefined,
    ofTarget: EcnContexts | undefined,
    private readonly setAside: BoundEcn | undefined,
  ) {
    super(streamId, PAYLOAD_ONLY, ofTarget);
    this.ecn ||= setAside !== undefined;
    for (const { byteContext } of setAside?.byContext.values() ?? []) this.byteContext ??= byteContext;
  }

  override get fields(): Fields {
    return { ...super.fields, ...this.setAside?.fields };
  }

  flowOf(contextId: number): number {
    return (
      this.variants.get(contextId)?.context ?? (this.ecnContexts?.ids.includes(contextId) ? 0 : contextId)
    );
  }

  carriesEcn(context: number): boolean {
    return context === 0 ? this.ecnContexts !== undefined : this.variants.has(context);
  }

  override contextId(context: number, tos: number): number {
    return this.variants.get(context)?.ecn.contextOf(tos) ?? super.contextId(context, tos);
  }

  override addContext(context: number): boolean {
    const ecn = this.setAside?.byContext.get(context);
    if ((!ecn && this.isSetAside(context)) || !super.addContext(context)) return false;
    if (!ecn) return true;
    for (const id of ecn.ids) this.variants.set(id, { context, ecn });
    this.contextIds = [...new Set([...this.contextIds, ...ecn.ids])];
    return true;
  }

  override removeContext(context: number): boolean {
    if (!super.removeContext(context)) return false;
    const ids = this.variants.get(context)?.ecn.ids ?? [];
    for (const id of ids) this.variants.delete(id);
    this.contextIds = this.contextIds.filter((id) => !ids.includes(id));
    return true;
  }

  override readDatagram(
    id: number,
    bytes: Buffer,
    start: number,
    end: number,
    receiver: PayloadReceiver,
  ): boolean {
    let payload = varintEnd(bytes, start, end);
    const onWire = payload < 0 ? -1 : readVarint(bytes, start);
    const variant = this.variants.get(onWire);
    if (!variant) return super.readDatagram(id, bytes, start, end, receiver);
    const hasByte = onWire === this.byteContext;
    if (hasByte && (payload === end || bytes[payload]! > ECN_MASK)) return false;
    const tos = hasByte ? bytes[payload++]! : variant.ecn.tosOf(onWire)!;
    receiver.onDatagram(variant.context, bytes, payload, end, tos);
    return true;
  }

  private isSetAside(id: number): boolean {
    return [...(this.setAside?.byContext.values() ?? [])].some(({ ids }) => ids.includes(id));
  }
}
