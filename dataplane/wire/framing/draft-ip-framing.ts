import type { Fields } from '../http-message.js';
import { MalformedError } from '../malformed.js';
import { FieldReader, encodeVarints } from '../varint.js';
import { ContextFraming } from './context-framing.js';
import { isClientId } from './framing.js';

const REGISTER_CONTEXT = 0x00;
const DATAGRAM = 0x02;
const REGISTER_NO_CONTEXT = 0x03;
const ICMP_CONTEXT = 1;
/** Each is remembered, because none may be registered twice. */
export const MAX_REGISTERED_CONTEXTS = 128;

/** The method CONNECT-IP, on h3-datagram-02: datagrams have no context ID until the client registers one. */
export class DraftIpFraming extends ContextFraming {
  readonly capsuleTypes = [REGISTER_CONTEXT, REGISTER_NO_CONTEXT];
  /** Called before the stream is aborted for passing MAX_REGISTERED_CONTEXTS. */
  onTooManyContexts?: () => void;
  protected override readonly datagramCapsule = DATAGRAM;
  protected override numbered = false;
  private readonly registered = new Set<number>();
  private declinedContexts = false;

  override get fields(): Fields {
    return { ...this.ecnContexts?.fields };
  }

  onCapsule(type: number, value: Buffer): { type: number; value: Buffer } | undefined {
    if (this.declinedContexts || (type === REGISTER_NO_CONTEXT && this.numbered)) {
      throw new MalformedError('REGISTER_DATAGRAM_NO_CONTEXT must be the only registration');
    }
    if (type === REGISTER_NO_CONTEXT) {
      this.declinedContexts = true;
      return undefined;
    }
    const context = new FieldReader(value, 'REGISTER_DATAGRAM_CONTEXT').varint();
    if (!isClientId(context) || this.registered.has(context)) {
      throw new MalformedError(`context ${context} is the proxy's, or is already registered`);
    }
    if (this.registered.add(context).size > MAX_REGISTERED_CONTEXTS) {
      this.onTooManyContexts?.();
      throw new MalformedError('too many contexts are registered');
    }
    const first = !this.numbered;
    this.numbered = true;
    const needsIcmp = first && this.contextIds.includes(ICMP_CONTEXT);
    return needsIcmp ? { type: REGISTER_CONTEXT, value: encodeVarints(ICMP_CONTEXT) } : undefined;
  }
}
