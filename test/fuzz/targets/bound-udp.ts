/** What the client of a bound tunnel sends: compression capsules, and datagrams on the contexts that they open. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { MAX_CONTEXTS, Registrations } from '../../../dataplane/proxy/worker/bound/registrations.js';
import {
  COMPRESSION_ACK,
  COMPRESSION_ASSIGN,
  COMPRESSION_CLOSE,
  decodePeer,
  encodeAssign,
  encodePeer,
  hasBindField,
  peerEnd,
  readPublicAddresses,
} from '../../../dataplane/wire/bound-udp.js';
import { BoundFraming } from '../../../dataplane/wire/framing/bound-framing.js';
import { negotiateBoundEcn } from '../../../dataplane/wire/framing/ecn-contexts.js';
import { encodeVarints, readVarint } from '../../../dataplane/wire/varint.js';
import { joined, someBytes, type Target, unlessMalformed } from '../target.js';

const DATAGRAM = 0;
/** Not on the wire: the value stands for the request's header fields, and starts the tunnel anew. */
const REQUEST = 1;

const context = fc.integer({ min: 1, max: 12 }).map((n) => 2 * n);
const peer = fc.oneof(
  someBytes(6, 6).map((rest) => Buffer.from([4, ...rest])),
  someBytes(18, 18).map((rest) => Buffer.from([6, ...rest])),
);
/** A record is a byte for the type, a byte for the length, and the value. */
const record = (type: number, value: fc.Arbitrary<Buffer>) =>
  value.map((bytes) => Buffer.from([type, bytes.length, ...bytes]));
const fieldValue = fc.constantFrom('(0 2 4 6 8), (46 10 12 14 16)', '4', '?1', '"192.0.2.1:443", "[::1]:9"');

/** Gives the framing and the registrations of a new tunnel, and the contexts that it has acknowledged. */
function newTunnel(field: string) {
  const fields = {
    'ecn-dscp-context-id': field,
    ecn: field,
    'connect-udp-bind': field,
    'proxy-public-address': field,
  };
  hasBindField(fields);
  for (const endpoint of readPublicAddresses(fields)) assert.match(endpoint, /^[\w.:[\]]+$/);
  const framing = new BoundFraming(0, undefined, negotiateBoundEcn(fields, [46]));
  const open = new Set<number>();
  const channel = {
    addContext: (id: number) => framing.addContext(id),
    removeContext: (id: number) => assert(framing.removeContext(id) && open.delete(id)),
    sendCapsule: (type: number, value: Uint8Array) =>
      void (type === COMPRESSION_ACK && open.add(readVarint(value, 0))),
  };
  const mayRegister = (bytes?: Buffer) => !bytes || bytes.at(-1)! % 8 !== 0;
  return { framing, open, registrations: new Registrations({ channel, mayRegister }, () => 0) };
}

function checkDatagram(
  { framing, open, registrations }: ReturnType<typeof newTunnel>,
  value: Buffer,
): boolean {
  return framing.readDatagram(0, value, 0, value.length, {
    onDatagram(id, bytes, start, end, tos) {
      assert(start <= end && (id === 0 || open.has(id)));
      assert(tos === 0 || framing.carriesEcn(id));
      assert.equal(framing.flowOf(framing.contextId(id, tos)), id);
      const compressed = registrations.peerOf(id);
      if (compressed) assert.equal(registrations.contextOf(compressed, 0), id);
      const payload = id === registrations.uncompressed ? peerEnd(bytes, start, end) : -1;
      if (payload < 0) return;
      const { address, port } = decodePeer(bytes.subarray(start, payload));
      assert(payload <= end && encodePeer(address, port).equals(bytes.subarray(start, payload)));
    },
  });
}

export const target: Target = {
  inputs: joined(
    fc.oneof(
      record(
        REQUEST,
        fieldValue.map((text) => Buffer.from(text)),
      ),
      record(
        COMPRESSION_ASSIGN,
        fc.tuple(context, fc.option(peer, { nil: undefined })).map((each) => encodeAssign(...each)),
      ),
      record(
        COMPRESSION_CLOSE,
        context.map((id) => encodeVarints(id)),
      ),
      record(
        DATAGRAM,
        fc
          .tuple(context, peer, someBytes(8))
          .map(([id, ...rest]) => Buffer.concat([encodeVarints(id), ...rest])),
      ),
    ),
    16,
  ),
  check(input) {
    let tunnel = newTunnel('');
    let outcome = 'nothing carried';
    for (let at = 0; at + 2 <= input.length; at += 2 + input[at + 1]!) {
      const [type, value] = [input[at]!, input.subarray(at + 2, at + 2 + input[at + 1]!)];
      if (type === REQUEST) tunnel = newTunnel(value.toString('latin1'));
      else if (type === DATAGRAM) outcome = checkDatagram(tunnel, value) ? 'carried' : outcome;
      else if (type < COMPRESSION_ASSIGN || type > COMPRESSION_CLOSE) continue;
      else if (!unlessMalformed(() => (tunnel.registrations.onCapsule(type, value), true))) return 'refused';
      const { contextIds } = tunnel.framing;
      assert(tunnel.open.size <= MAX_CONTEXTS && new Set(contextIds).size === contextIds.length);
      assert.deepEqual(
        new Set(contextIds.map((id) => tunnel.framing.flowOf(id))),
        new Set([0, ...tunnel.open]),
      );
    }
    return outcome;
  },
};
