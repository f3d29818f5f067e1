import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ACK, ip, read, readIcmp, tcp, u16 } from '../../../wire/ip-packets.js';
import { Rig } from './rig.js';

const FAMILIES = [
  { own: '10.77.0.0', target: '198.51.100.2', headers: 40 },
  { own: 'fd77::', target: '2001:db8:2::2', headers: 60 },
];
const [FIN, PSH, CWR] = [0x01, 0x08, 0x80];
const mss = (value: number) => [2, 4, ...u16(value)];

function narrow(room: number) {
  const rig = new Rig();
  const client = rig.open();
  client.room = room;
  return { rig, client };
}

describe.each(FAMILIES)('a narrow tunnel to $target', ({ own, target, headers }) => {
  it.each([
    ['first', mss(1460), mss(1200 - headers)],
    ['at an odd offset', [1, ...mss(9000), 1, 1, 0], [1, ...mss(1200 - headers), 1, 1, 0]],
    ['small already', mss(1000), mss(1000)],
    ['behind the end of the options', [0, 0, 0, 0, ...mss(1460)], [0, 0, 0, 0, ...mss(1460)]],
    ['cut short', [1, 1, 2, 4], [1, 1, 2, 4]],
    ['behind an option of no length', [9, 0, 9, 0], [9, 0, 9, 0]],
  ])("clamps a SYN's MSS both ways, where the option is %s", (_, options, expected) => {
    const { rig, client } = narrow(1200);
    client.send(ip(own, target, 6, tcp(1, 2, { options })));
    rig.arrive(ip(target, own, 6, tcp(2, 1, { options })));
    expect([...rig.sent, ...client.take()]).toEqual([
      ip(own, target, 6, tcp(1, 2, { options: expected })),
      ip(target, own, 6, tcp(2, 1, { options: expected })),
    ]);
  });

  it('cuts TCP into segments that fit, and tells the sender the size', () => {
    const sizes = [fc.integer({ min: 1150, max: 1280 }), fc.integer({ min: 1281, max: 9000 })] as const;
    const property = fc.property(...sizes, fc.constantFrom(7, 2 ** 32 - 100), (room, size, seq) => {
      const { rig, client } = narrow(room);
      const data = Array.from({ length: size - headers - 4 }, (_, i) => i % 10).join('');
      const segment = (at: number, end: number, flags: number) =>
        ip(
          target,
          own,
          6,
          tcp(2, 1, { flags, seq: (seq + at) % 2 ** 32, data: data.slice(at, end), options: [1, 1, 1, 1] }),
        );
      rig.arrive(segment(0, data.length, ACK | PSH | FIN | CWR));
      const each = room - headers - 4;
      const expected = [];
      for (let at = 0; at < data.length; at += each) {
        expected.push(
          segment(at, at + each, ACK | (at === 0 ? CWR : 0) | (at + each >= data.length ? PSH | FIN : 0)),
        );
      }
      expect(client.take()).toEqual(expected);
      expect(rig.sent.map((error) => readIcmp(read(error).payload).mtu)).toEqual([
        headers === 60 ? 1280 : room,
      ]);
    });
    fc.assert(property, { seed: 9293, numRuns: 20 });
  });

  it('does not give a damaged segment a good checksum', () => {
    const { rig, client } = narrow(1200);
    const packet = ip(target, own, 6, tcp(2, 1, { flags: ACK, data: 'x'.repeat(1400) }));
    rig.arrive(packet.fill('y', 1000, 1001));
    expect([client.take(), client.onStream]).toEqual([[], []]);
  });
});

it('sends an IPv6 packet of 1280 bytes as a capsule where datagrams are too small, and refuses a larger one', () => {
  const { rig, client } = narrow(1279);
  const { own, target } = FAMILIES[1]!;
  const [least, larger] = [1240, 1241].map((size) => ip(target, own, 253, Buffer.alloc(size)));
  rig.arrive(least!);
  rig.arrive(larger!);
  expect([client.take(), client.onStream, client.closed]).toEqual([[], [least], undefined]);
  expect(rig.sent.map((error) => readIcmp(read(error).payload).mtu)).toEqual([1280]);
});
