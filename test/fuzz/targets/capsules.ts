/** The content of a tunnel's stream in each dialect, in one piece and in many. The first byte chooses. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { DatagramChannel } from '../../../dataplane/channel/datagram-channel.js';
import { TunnelPriorities } from '../../../dataplane/channel/tunnel-priorities.js';
import { encodeFrame } from '../../../dataplane/http/h3/codes.js';
import type { RequestStream } from '../../../dataplane/http/request-stream.js';
import type { Grant } from '../../../dataplane/proxy/grant.js';
import { chooseFraming } from '../../../dataplane/proxy/worker/tunnel/choose-framing.js';
import { Scheduler } from '../../../dataplane/scheduler/scheduler.js';
import type { Fields } from '../../../dataplane/wire/http-message.js';
import { inPieces, joined, someBytes, type Target } from '../target.js';

const CONTEXT_PRIORITY = 0x2b7f9d01;

const DIALECTS: [kind: Grant['kind'], draft: boolean, fields: Fields][] = [
  ['udp', false, {}],
  ['udp', false, { ecn: '2' }],
  ['udp', false, { 'ecn-dscp-context-id': '(0 0 2 4 6)' }],
  ['udp', true, { ecn: '?1' }],
  ['ip', false, {}],
  ['flow', true, {}],
];

const value = fc.tuple(
  fc.nat(7),
  fc.oneof(someBytes(80), fc.constantFrom('\x01x', 'u=1, i', 'du=0').map(Buffer.from)),
);
const capsule = fc
  .tuple(fc.constantFrom(0, 0, 1, 2, 3, 0x31, 0x33, 0x4242, CONTEXT_PRIORITY), value)
  .map(([type, [context, rest]]) => encodeFrame(type, Buffer.of(context, ...rest)));

function play(choice: number, pieces: Buffer[]) {
  const [kind, draft, fields] = DIALECTS[choice % DIALECTS.length]!;
  const log: string[] = [];
  let ending = 'read to the end';
  // A channel uses no more of its stream, and the choice of a framing no more of the grant.
  const stream = {
    id: 1,
    writable: true,
    connection: { scheduler: new Scheduler({ credit: () => Infinity }, () => performance.now()) },
    write: (bytes: Buffer, start: number, end: number) =>
      void log.push(`sent ${bytes.toString('hex', start, end)}`),
  } as RequestStream;
  const framing = chooseFraming({ kind, draft } as Grant, fields, stream, { enabled: true, allowedDscp: [] });
  const priorities = new TunnelPriorities(undefined);

  const channel: DatagramChannel = new DatagramChannel({
    stream,
    framing,
    priorities,
    carrier: 'follow',
    contextPriorityType: CONTEXT_PRIORITY,
    receiver: {
      capsuleTypes: kind === 'ip' ? [1, 2, 3] : [],
      onCapsule: (type, bytes) => log.push(`capsule ${type} ${bytes.toString('hex')}`),
      onDatagram(context, bytes, start, end, tos) {
        assert(start <= end && end <= bytes.length && tos >= 0 && tos <= 3);
        log.push(`datagram ${context} ${tos} ${bytes.toString('hex', start, end)}`);
        channel.send(context, bytes, start, end, tos);
      },
    },
    owner: {
      onFault(reason) {
        ending = reason.replace(/[\d.e+]*\d/, 'N');
        channel.close();
      },
    },
  });
  for (const piece of pieces) channel.onData(piece, 0, piece.length);
  if (ending === 'read to the end') channel.onEnd();
  channel.close();
  return { ending, log, priorities: priorities.describe(framing.contextIds) };
}

export const target: Target = {
  inputs: fc.tuple(someBytes(1, 1), joined(capsule, 6)).map((parts) => Buffer.concat(parts)),
  check(input) {
    const whole = play(input[0] ?? 0, [input.subarray(1)]);
    assert.deepEqual(play(input[0] ?? 0, inPieces(input.subarray(1))), whole);
    return whole.ending;
  },
};
