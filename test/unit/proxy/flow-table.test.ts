import fc from 'fast-check';
import { expect, it, vi } from 'vitest';
import { contains, overlaps, parseAddress, parseCidr } from '../../../crds/address.js';
import type { FlowSelector, Mapping } from '../../../dataplane/proxy/flow-selector.js';
import { FlowTable, isFlow } from '../../../dataplane/proxy/flow-table.js';
import { Key, KeyTable } from '../../../dataplane/proxy/key-table.js';
import { IpPacket } from '../../../dataplane/wire/ip/ip-packet.js';
import { ip, u16, udp } from '../wire/ip-packets.js';

function parsed(bytes: Buffer): IpPacket {
  const packet = new IpPacket();
  expect(packet.parse(bytes, 0, bytes.length)).toBe(true);
  return packet;
}

// Few values of everything, so that selectors collide and packets match.
const bits = (length: number) =>
  fc.array(fc.nat(1), { minLength: length, maxLength: length }).map((values) => Buffer.from(values));
const tuple = fc
  .tuple(fc.constantFrom('10.0.0.', 'fd00::'), fc.nat(1), fc.nat(1), fc.constantFrom(17, 253))
  .map(([prefix, source, target, protocol]) => ({
    source: prefix + source,
    target: prefix + (8 + target),
    protocol,
  }));
const connId = fc
  .constantFrom([0, 2], [2, 2], [0, 4], [4, 1], [5, 1], [4, 2])
  .chain(([offset, length]) => fc.record({ offset: fc.constant(offset), value: bits(length) }));
const flow = fc
  .tuple(tuple, fc.option(connId, { nil: undefined }))
  .map(([{ source, target, protocol }, connId]): FlowSelector => ({
    source: parseAddress(source)!,
    target: parseAddress(target)!,
    protocol,
    connId,
  }));
const range = fc
  .constantFrom('10.0.0.0/31', '10.0.0.1', '10.0.0.0/23', 'fd00::', 'fd00::/61', 'fd00::1')
  .map(parseCidr);
const step = fc.oneof(
  { weight: 3, arbitrary: fc.record({ add: flow, identity: fc.constantFrom('a', 'a', 'a', 'b') }) },
  { weight: 1, arbitrary: fc.record({ lease: range }) },
  { weight: 1, arbitrary: fc.record({ remove: fc.nat() }) },
  { weight: 4, arbitrary: fc.record({ look: tuple, payload: bits(8) }) },
);

/** The bytes that a flow wants in an incoming payload, and where. */
function wanted({ protocol, connId }: FlowSelector): [offset: number, bytes: number[]] {
  const [offset, value] = [connId?.offset ?? 0, [...(connId?.value ?? [])]];
  if (protocol === 17 && value.length === 2 && offset <= 2) return [2, value];
  if (protocol === 17 && value.length === 4) return [0, [value[2]!, value[3]!, value[0]!, value[1]!]];
  return [offset, value];
}

const shape = (selector: FlowSelector) => `${wanted(selector)[0]}/${wanted(selector)[1].length}`;

it('the flow table agrees with a search through a list', () => {
  let matches = 0;
  const property = fc.property(fc.array(step, { minLength: 60, maxLength: 120 }), (steps) => {
    const table = new FlowTable();
    const model: Mapping[] = [];
    const flowsOn = ({ source, target, protocol }: FlowSelector) =>
      model.filter((mapping): mapping is Mapping & { selector: FlowSelector } => {
        const other = mapping.selector;
        return (
          isFlow(other) &&
          other.source.value === source.value &&
          other.target.value === target.value &&
          other.protocol === protocol
        );
      });
    const add = (selector: Mapping['selector'], identity: string) => {
      model.push({ selector, identity, tunnel: model.length, worker: 0 });
      table.add(model.at(-1)!);
    };
    for (const each of steps) {
      if ('add' in each) {
        const others = flowsOn(each.add);
        const same = others.some(({ selector }) => String(wanted(selector)) === String(wanted(each.add)));
        const mixed =
          others.some(({ identity }) => identity !== each.identity) &&
          others.some(({ selector }) => shape(selector) !== shape(each.add));
        expect(table.conflict(each.add, each.identity)).toBe(same || mixed ? 'collision' : undefined);
        if (!same && !mixed) add(each.add, each.identity);
      } else if ('lease' in each) {
        if (!model.some(({ selector }) => !isFlow(selector) && overlaps(selector, each.lease)))
          add(each.lease, 'a');
      } else if ('remove' in each) {
        for (const { selector } of model.splice(each.remove % (model.length || 1), 1)) table.remove(selector);
      } else {
        const { source, target, protocol } = each.look;
        const packet = parsed(ip(target, source, protocol, each.payload));
        each.payload.copy(packet.bytes, packet.payload);
        const [best] = flowsOn({ source: parseAddress(source)!, target: parseAddress(target)!, protocol })
          .map((mapping) => ({
            mapping,
            at: wanted(mapping.selector)[0],
            bytes: wanted(mapping.selector)[1],
          }))
          .filter(({ at, bytes }) => bytes.every((byte, i) => each.payload[at + i] === byte))
          .sort((a, b) => b.bytes.length - a.bytes.length || a.at - b.at);
        const tunnel = model.find(
          ({ selector }) => !isFlow(selector) && contains(selector, parseAddress(source)!),
        );
        expect(table.find(packet)).toBe(best?.mapping ?? tunnel);
        if (best?.bytes.length) matches++;
      }
    }
  });
  fc.assert(property, { seed: 6, numRuns: 150 });
  expect(matches).toBeGreaterThan(500);
});

it('a lookup compares as few keys with 100,000 mappings as with 100', () => {
  const comparisons = (mappings: number) => {
    const table = new FlowTable();
    const source = (n: number) => `10.0.0.${n >> 15}`;
    for (let n = 0; n < mappings; n++) {
      const tuple = {
        source: { version: 4, value: 0x0a000000n + BigInt(n >> 15) },
        target: { version: 4, value: 0x0a000909n },
      } as const;
      const selector = { ...tuple, protocol: 17, connId: { offset: 0, value: u16(n & 0x7fff) } };
      table.add({ selector, tunnel: n, worker: 0, identity: 'a' });
    }
    const compare = vi.spyOn(Key.prototype, 'is');
    for (let n = 0; n < mappings; n += mappings / 100) {
      expect(table.find(parsed(ip('10.0.9.9', source(n), 17, udp(53, n & 0x7fff))))?.tunnel).toBe(n);
    }
    const { length } = compare.mock.calls;
    compare.mockRestore();
    return length;
  };
  // One for the 3-tuple and one for the Conn-ID, and now and then a key with the same hash.
  expect(comparisons(100)).toBeLessThan(205);
  expect(comparisons(100_000)).toBeLessThan(205);
});

it('keys with one hash stay apart', () => {
  const table = new KeyTable<number>();
  const key = (n: number) => Object.assign(new Key().push(n), { hash: 7 });
  for (const n of [1, 2, 3, 4]) table.add(key(n), n);
  for (const n of [4, 2, 9]) table.delete(key(n));
  expect([1, 2, 3, 4].map((n) => table.get(key(n)))).toEqual([1, undefined, 3, undefined]);
});
