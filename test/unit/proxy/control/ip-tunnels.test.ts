import fc from 'fast-check';
import { expect, it } from 'vitest';
import { overlaps, parseCidr } from '../../../../crds/address.js';
import { GRACE_MS } from '../../../../dataplane/proxy/control/leases/lease-allocator.js';
import { Refused } from '../../../../dataplane/proxy/control/requests/refusal.js';
import { connId, ip, u16, udp } from '../../wire/ip-packets.js';
import { Rig, type Client } from '../worker/ip/rig.js';

const TARGET = '198.51.100.2';
const STRANGER = '203.0.113.9';

const source = fc.oneof(
  fc.nat(15).map((n) => `10.77.0.${n}`),
  fc.constantFrom('0.0.0.0', '0.0.0.0/30', '10.77.0.8/30'),
);
const optional = <T>(value: fc.Arbitrary<T>) => fc.option(value, { nil: undefined, freq: 2 });
const step = fc.oneof(
  {
    weight: 2,
    arbitrary: fc.record({ open: fc.constant('tunnel'), connection: fc.nat(3), source: optional(source) }),
  },
  {
    weight: 4,
    arbitrary: fc.record({
      open: fc.constant('flow'),
      connection: fc.nat(3),
      source: optional(source),
      port: fc.integer({ min: 1, max: 4 }),
      like: optional(fc.nat()),
    }),
  },
  { weight: 2, arbitrary: fc.record({ client: fc.nat(), request: source }) },
  { weight: 3, arbitrary: fc.record({ close: fc.nat() }) },
);

it('through any mix of tunnels and flows, each packet finds its one client and nothing leaks', () => {
  let opened = 0;
  const property = fc.property(fc.array(step, { minLength: 30, maxLength: 60 }), (steps) => {
    const rig = new Rig(['10.77.0.0/28']);
    const open: { client: Client; port?: number }[] = [];
    for (const [index, each] of steps.entries()) {
      const pick = (n: number) => open[n % open.length];
      if ('open' in each) {
        const port = 'port' in each ? each.port : undefined;
        const like = 'like' in each && each.like !== undefined && pick(each.like);
        const fields = {
          ...(each.source && { 'ip-address': `"${each.source}"` }),
          ...(port && { 'ip-protocol': '17', 'conn-id': connId(u16(port)) }),
          ...(like && { 'ip-address-handling': String(like.client.streamId) }),
        };
        const { connection } = each;
        const options = { connection, worker: connection % 2, identity: `user${connection % 3}` };
        try {
          open.push({ client: rig.open(fields, { ...options, target: port ? TARGET : '*' }), port });
          opened++;
        } catch (error) {
          expect(error).toBeInstanceOf(Refused);
        }
      } else if ('request' in each) {
        pick(each.client)?.client.request(index + 1, each.request);
      } else {
        open.splice(each.close % (open.length || 1), 1)[0]?.client.close();
      }

      const leases = [...rig.tunnels.leases()].map(({ address }) => parseCidr(address));
      expect(leases.filter((a, i) => leases.some((b, j) => i < j && overlaps(a, b)))).toEqual([]);
      for (const { client, port } of open) {
        const held = () => client.assigned.map((entry) => /: ([\d.]+)/.exec(entry)![1]!);
        for (const address of port ? [client.source] : held().filter((text) => text !== '0.0.0.0')) {
          rig.arrive(ip(port ? TARGET : STRANGER, address, 17, udp(53, port ?? 9)));
          expect(client.take().length).toBe(1);
        }
      }
    }
    for (const { client } of open) client.close();
    expect([...rig.tunnels.leases(), ...rig.tunnels.connIds(), ...rig.tunnels.mappings()]).toEqual([]);
    expect(rig.book.allocator.status(GRACE_MS)[0]!.leased).toBe('0');
  });
  fc.assert(property, { seed: 6, numRuns: 100 });
  expect(opened).toBeGreaterThan(1000);
});
