/**
 * The contexts that the client of one bound tunnel has registered. It follows the three compression capsules,
 * and answers them. The proxy registers none of its own. Section numbers are those of the bound UDP draft.
 */
import { TokenBucket } from '../../../base/token-bucket.js';
import type { Channel } from '../../../channel/channel.js';
import { limitCounter } from '../../../telemetry/counters.js';
import {
  type Assignment,
  COMPRESSION_ACK,
  COMPRESSION_ASSIGN,
  COMPRESSION_CLOSE,
  decodeAssign,
  decodeContext,
  isPeer,
} from '../../../wire/bound-udp.js';
import { MalformedError } from '../../../wire/malformed.js';
import { encodeVarints } from '../../../wire/varint.js';

/** Open at once. Each may have a queue, and a packet's sender is looked for among them in turn. */
export const MAX_CONTEXTS = 64;
/** Each registration rearranges the tunnel's queues, which costs far more than the few bytes that ask for it. */
export const REGISTRATIONS_PER_SECOND = 32;
export const REGISTRATION_BURST = 2 * MAX_CONTEXTS;
/** The latest IDs, kept to notice one that is used again. */
const REMEMBERED_IDS = 256;

const tooMany = limitCounter('bound_contexts');
const tooFast = limitCounter('bound_registrations');

export interface RegistrationHost {
  readonly channel: Pick<Channel, 'addContext' | 'removeContext' | 'sendCapsule'>;
  /** Whether a context may be opened for this peer. Without one, the context is the uncompressed one. */
  mayRegister(peer: Buffer | undefined): boolean;
}

export class Registrations {
  /** The ID of the uncompressed context, or -1. */
  uncompressed = -1;
  private compressed: { readonly context: number; readonly peer: Buffer }[] = [];
  private readonly usedIds = new Set<number>();
  private readonly rate = new TokenBucket(REGISTRATIONS_PER_SECOND, REGISTRATION_BURST);

  constructor(
    private readonly host: RegistrationHost,
    private readonly clock: () => number,
  ) {}

  peerOf(context: number): Buffer | undefined {
    for (const each of this.compressed) if (each.context === context) return each.peer;
    return undefined;
  }

  /** The compressed context of the peer at `at`, or -1. */
  contextOf(bytes: Buffer, at: number): number {
    for (const each of this.compressed) if (isPeer(each.peer, bytes, at)) return each.context;
    return -1;
  }

  /** Throws a MalformedError. */
  onCapsule(type: number, value: Buffer): void {
    if (type === COMPRESSION_ASSIGN) return this.onAssign(decodeAssign(value));
    if (type === COMPRESSION_ACK)
      throw new MalformedError('COMPRESSION_ACK names a context that the proxy did not register');
    // One that is not open may have crossed our own COMPRESSION_CLOSE.
    this.remove(decodeContext(value, 'COMPRESSION_CLOSE'));
  }

  /** Closes each compressed context whose peer fails the test, and tells the client. */
  keepOnly(test: (peer: Buffer) => boolean): void {
    for (const { context } of this.compressed.filter(({ peer }) => !test(peer))) {
      this.remove(context);
      this.host.channel.sendCapsule(COMPRESSION_CLOSE, encodeVarints(context));
    }
  }

  private onAssign({ context, answer, peer }: Assignment): void {
    const { channel } = this.host;
    // An ID that a number cannot hold exactly could be mistaken for its neighbour.
    if (!Number.isSafeInteger(context)) return channel.sendCapsule(COMPRESSION_CLOSE, answer);
    const inUse = (): Error => new MalformedError(`the context ID ${context} has been used before`);
    if (this.usedIds.has(context) || this.isOpen(context)) throw inUse();
    // Sections 3.1 and 4.
    if (peer ? this.contextOf(peer, 0) >= 0 : this.uncompressed >= 0)
      throw new MalformedError(peer ? 'a peer has two contexts' : 'an uncompressed context is already open');
    this.remember(context);
    if (!this.host.mayRegister(peer) || !this.takeRoom())
      return channel.sendCapsule(COMPRESSION_CLOSE, answer);
    if (!channel.addContext(context)) throw inUse();
    if (peer) this.compressed.push({ context, peer });
    else this.uncompressed = context;
    channel.sendCapsule(COMPRESSION_ACK, answer);
  }

  private takeRoom(): boolean {
    const full = this.compressed.length + Number(this.uncompressed >= 0) >= MAX_CONTEXTS;
    if (!full && this.rate.take(this.clock())) return true;
    (full ? tooMany : tooFast).add();
    return false;
  }

  private remember(context: number): void {
    this.usedIds.add(context);
    if (this.usedIds.size > REMEMBERED_IDS) this.usedIds.delete(this.usedIds.values().next().value!);
  }

  private isOpen(context: number): boolean {
    return context === this.uncompressed || this.peerOf(context) !== undefined;
  }

  private remove(context: number): void {
    if (!this.isOpen(context)) return;
    if (context === this.uncompressed) this.uncompressed = -1;
    else this.compressed = this.compressed.filter((each) => each.context !== context);
    this.host.channel.removeContext(context);
  }
}
