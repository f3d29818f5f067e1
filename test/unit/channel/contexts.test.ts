import { describe, expect, it, vi } from 'vitest';
import { DatagramChannel } from '../../../dataplane/channel/datagram-channel.js';
import { TunnelPriorities } from '../../../dataplane/channel/tunnel-priorities.js';
import { Scheduler } from '../../../dataplane/scheduler/scheduler.js';
import { ContextFraming } from '../../../dataplane/wire/framing/context-framing.js';
import { DraftUdpFraming } from '../../../dataplane/wire/framing/draft-udp-framing.js';
import { ecnRequestFields, negotiateEcn } from '../../../dataplane/wire/framing/ecn-contexts.js';
import type { Framing } from '../../../dataplane/wire/framing/framing.js';

const CONTEXT_PRIORITY = 0x3f;

/** A channel of capsules whose link takes nothing until `open` is called. */
function channelOf(framing: Framing = new ContextFraming(undefined, [0], undefined)) {
  let credit = 0;
  const scheduler = new Scheduler({ credit: () => credit }, () => 0);
  const sent: number[][] = [];
  const received: number[][] = [];
  const write = (bytes: Buffer, start: number, end: number) => sent.push([...bytes.subarray(start + 2, end)]);
  const priorities = new TunnelPriorities(undefined);
  const owner = { onFault: vi.fn(), onPriorityChange: vi.fn() };
  const channel = new DatagramChannel({
    stream: { id: 1, connection: { scheduler }, writable: true, write } as any,
    framing,
    priorities,
    receiver: { onDatagram: (context, bytes, start) => received.push([context, bytes[start]!]) },
    carrier: 'capsules',
    contextPriorityType: CONTEXT_PRIORITY,
    owner,
  });
  const capsule = (type: number, ...value: number[]) =>
    channel.onData(Buffer.of(type, value.length, ...value), 0, value.length + 2);
  return {
    ...{ channel, sent, received, priorities, owner },
    send: (context: number, byte: number) => channel.send(context, Buffer.of(byte), 0, 1, 0),
    receive: (context: number, byte: number) => capsule(0, context, byte),
    signal: (context: number, field: string) => capsule(CONTEXT_PRIORITY, context, ...Buffer.from(field)),
    open() {
      credit = Infinity;
      scheduler.run();
    },
  };
}

describe('a context that is added while a tunnel runs', () => {
  it('carries payloads both ways, from when it is added until it is removed', () => {
    const { channel, send, receive, open, sent, received, owner } = channelOf();
    open();
    const exchange = (byte: number) => [send(8, byte), receive(8, byte)];
    exchange(1);
    expect(channel.addContext(8)).toBe(true);
    exchange(2);
    channel.removeContext(8);
    exchange(3);
    expect({ sent, received }).toEqual({ sent: [[8, 2]], received: [[8, 2]] });
    expect(owner.onPriorityChange).toHaveBeenCalledTimes(2);
  });

  it('takes the priority that was signalled before it existed, and forgets it when removed', () => {
    const { channel, send, signal, open, sent, priorities } = channelOf();
    signal(8, 'u=0');
    channel.addContext(8);
    send(0, 1);
    send(8, 2);
    open();
    expect(sent).toEqual([
      [8, 2],
      [0, 1],
    ]);
    channel.removeContext(8);
    expect(priorities.of(8).urgency).toBe(3);
  });

  it("leaves the other contexts' waiting packets alone when it is removed", () => {
    const { channel, send, signal, open, sent } = channelOf();
    for (const context of [8, 10]) {
      signal(context, `u=${context - 8}`);
      channel.addContext(context);
      send(context, 1);
    }
    channel.removeContext(8);
    open();
    expect(sent).toEqual([[10, 1]]);
  });

  it('cannot take or remove an ID that the tunnel started with', () => {
    const framing = new ContextFraming(undefined, [0], negotiateEcn(ecnRequestFields(), []));
    const { channel } = channelOf(framing);
    expect([0, 2, 8, 8].map((context) => channel.addContext(context))).toEqual([false, false, true, false]);
    channel.removeContext(0);
    channel.removeContext(2);
    expect(framing.contextIds).toEqual([0, 2, 4, 6, 8]);
  });

  it('is refused in a dialect without contexts', () => {
    const { channel } = channelOf(new DraftUdpFraming({}, { datagrams: false, ecn: false }));
    expect(channel.addContext(8)).toBe(false);
  });
});
