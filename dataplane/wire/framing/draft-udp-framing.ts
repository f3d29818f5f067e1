import { serializeItem } from 'structured-headers';
import type { Fields } from '../http-message.js';
import { MalformedError } from '../malformed.js';
import { ECN_MASK } from '../packet.js';
import { writeVarint } from '../varint.js';
import { readItem } from '../structured-field.js';
import { type Framing, type PayloadReceiver, isClientId } from './framing.js';

/** Stream chunk types, in the order of the ECN bits: Not-ECT, ECT(1), ECT(0), CE. */
const CHUNK_TYPES = [0x00, 0x32, 0x31, 0x33];

/** The method CONNECT-UDP (connect-udp-01) with its ECN extension: flow IDs, and chunks on the stream. */
export class DraftUdpFraming implements Framing {
  /** In the order of the ECN bits. */
  readonly datagramIds: readonly number[] = [];
  readonly contextIds = [0];
  readonly ecn: boolean;
  readonly fields: Fields = {};

  /** Throws a MalformedError for a flow ID that a client may not use. */
  constructor(request: Fields, offer: { readonly datagrams: boolean; readonly ecn: boolean }) {
    this.ecn = offer.ecn && readItem(request.ecn)?.[0] === true;
    if (this.ecn) this.fields.ecn = serializeItem(true);
    const field = request['datagram-flow-id'];
    if (field === undefined || !offer.datagrams) return;

    const [flow, parameters] = readItem(field) ?? [];
    if (!isClientId(flow)) throw new MalformedError('Datagram-Flow-Id must be an even Integer');
    const [ect0, ect1, ce] = ['ect0', 'ect1', 'ce'].map((name) => parameters?.get(name));
    if (!this.ecn || (ect0 ?? ect1 ?? ce) === undefined) {
      this.datagramIds = [flow];
      this.fields['datagram-flow-id'] = serializeItem(flow);
      return;
    }
    if (
      !isClientId(ect0) ||
      !isClientId(ect1) ||
      !isClientId(ce) ||
      new Set([flow, ect0, ect1, ce]).size < 4
    ) {
      throw new MalformedError('Datagram-Flow-Id needs ect0, ect1 and ce, as four different even Integers');
    }
    this.datagramIds = [flow, ect1, ect0, ce];
    this.fields['datagram-flow-id'] = serializeItem(flow, new Map(Object.entries({ ect0, ect1, ce })));
  }

  contextId(): number {
    return 0;
  }

  carriesPayload(chunkType: number): boolean {
    return this.ecn ? CHUNK_TYPES.includes(chunkType) : chunkType === CHUNK_TYPES[0];
  }

  writeDatagramHead(out: Buffer, at: number, _context: number, tos: number): number {
    return writeVarint(out, at, this.datagramIds[tos & ECN_MASK] ?? this.datagramIds[0]!);
  }

  writeCapsuleHead(out: Buffer, at: number, _context: number, tos: number, length: number): number {
    return writeVarint(out, writeVarint(out, at, CHUNK_TYPES[this.ecn ? tos & ECN_MASK : 0]!), length);
  }

  readDatagram(id: number, bytes: Buffer, start: number, end: number, receiver: PayloadReceiver): boolean {
    receiver.onDatagram(0, bytes, start, end, this.datagramIds.indexOf(id));
    return true;
  }

  readCapsule(type: number, bytes: Buffer, start: number, end: number, receiver: PayloadReceiver): boolean {
    receiver.onDatagram(0, bytes, start, end, CHUNK_TYPES.indexOf(type));
    return true;
  }
}
