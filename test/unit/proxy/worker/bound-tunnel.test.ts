/** What a running proxy cannot be made to show at will: an exhausted budget, and a packet right behind a new policy. */
import { serialize } from 'node:v8';
import { expect, it, vi } from 'vitest';
import { parseAddress } from '../../../../crds/address.js';
import type { TargetRule } from '../../../../crds/masque-proxy.js';
import { MemoryBudget } from '../../../../dataplane/memory/budget.js';
import { MemoryLedger } from '../../../../dataplane/memory/ledger.js';
import { principalOf } from '../../../../dataplane/policy/principal.js';
import { compileRules } from '../../../../dataplane/policy/target-policy.js';
import { BoundTunnel } from '../../../../dataplane/proxy/worker/bound/bound-tunnel.js';
import { WorkerPolicy } from '../../../../dataplane/proxy/worker/tunnel/worker-policy.js';
import { limitCounter } from '../../../../dataplane/telemetry/counters.js';
import {
  COMPRESSION_ACK,
  COMPRESSION_ASSIGN,
  COMPRESSION_CLOSE,
  encodeAssign,
  encodePeer,
} from '../../../../dataplane/wire/bound-udp.js';

const PEER = encodePeer(parseAddress('192.0.2.2')!, 5000);

function setUp() {
  const policy = new WorkerPolicy();
  const setRule = (action: TargetRule['action']) => {
    const rules = serialize(compileRules([{ action, cidrs: ['192.0.2.0/24'] }]));
    policy.update({ rules, nodeCidrs: [], clientCidrs: [], adminPort: 0 });
  };
  setRule('Allow');
  const account = new MemoryBudget(MemoryLedger.create(1), 0, 512 << 20).accountOf('ann');
  const [passed, answers] = [vi.fn(() => true), [] as number[]];
  const channel = {
    ...{ addContext: () => true, removeContext() {}, carriesEcn: () => false, send: passed },
    sendCapsule: (type: number) => answers.push(type),
  };
  const tunnel = {
    ...{ account, grant: { principal: principalOf('ann') }, acceptDatagrams: () => channel },
    ...{ admitToTarget: () => true, admitToClient: () => true },
  };
  const bindings = [{ local: '192.0.2.1', outside: '192.0.2.1' }];
  const bound = new BoundTunnel(tunnel as any, { kind: 'bound', bindings, ports: [] }, policy);
  bound.accept({ setReceiveBuffer() {}, send: passed, sendAfter: passed } as any, {}, () => {});
  const register = (context: number, peer?: Buffer) => {
    bound.onCapsule(COMPRESSION_ASSIGN, encodeAssign(context, peer));
    return answers.at(-1);
  };
  return { bound, account, passed, answers, register, setRule };
}

it.each<[string, (bound: BoundTunnel) => void]>([
  ['to a compressed peer', (bound) => bound.onDatagram(4, PEER, 0, 1, 0)],
  ['to an uncompressed one', (bound) => bound.onDatagram(2, PEER, 0, PEER.length, 0)],
  ['from a peer', (bound) => bound.onPacket(PEER, 0, PEER.length, 0)],
])('judges the very next packet %s by a new policy', (_, carry) => {
  const { bound, passed, answers, register, setRule } = setUp();
  register(2);
  register(4, PEER);
  carry(bound);
  setRule('Deny');
  carry(bound);
  expect([passed.mock.calls.length, answers.at(-1)]).toEqual([1, COMPRESSION_CLOSE]);
});

it('charges its receive buffer to its identity, and rejects contexts while that has no memory left', () => {
  const { account, register } = setUp();
  expect(account.budget.ledger.inKernel).toBeGreaterThan(0);
  account.charge(account.budget.capacity, false);
  expect([register(2), limitCounter('bound_context_memory').value]).toEqual([COMPRESSION_CLOSE, 1]);
  account.charge(-account.budget.capacity, false);
  expect(register(4)).toBe(COMPRESSION_ACK);
});

it('remembers the latest 256 IDs, and any that is open', () => {
  const { register } = setUp();
  const denied = encodePeer(parseAddress('127.0.0.1')!, 5000);
  register(2);
  for (let n = 0; n <= 256; n++) register(4 + 2 * n, denied);
  for (const context of [2, 6]) expect(() => register(context, PEER)).toThrow(/has been used before/);
  expect(register(4, PEER)).toBe(COMPRESSION_ACK);
});
