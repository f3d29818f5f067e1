import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, it, onTestFinished, vi } from 'vitest';
import type { TargetRule } from '../../../../../crds/masque-proxy.js';
import { ip, udp } from '../../../wire/ip-packets.js';
import { Rig } from './rig.js';

const IDENTITIES = 200;
const TARGET = '198.51.100.2';
const sixtyFour = <T>(entry: (n: number) => T) => Array.from({ length: 64 }, (_, n) => entry(n));

it("a large policy reaches the tunnels in slices, and a bystander's packets pass between them", async () => {
  const open: TargetRule = { action: 'Allow', cidrs: [TARGET] };
  const full = Array.from({ length: 127 }, (_, rule): TargetRule => ({
    action: 'Allow',
    identities: sixtyFour((n) => `user-${(7 * rule + n) % IDENTITIES}`),
    cidrs: [`172.16.${rule}.0/24`],
  }));
  const rig = new Rig(['10.77.0.0/24'], [open]);
  const bystander = rig.open();
  const crowd = Array.from({ length: IDENTITIES }, (_, i) => rig.open({}, { identity: `user-${i}` }));
  const greeting = crowd[0]!.capsules.length;
  const told = () => crowd.filter(({ capsules }) => capsules.length > greeting).length;
  const [own] = rig.tunnels.leases();

  // Each look at the clock takes a millisecond, so the slices are the same on any machine.
  let now = performance.now();
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now++);
  onTestFinished(() => clock.mockRestore());
  rig.setRules([...full, open]);
  let turns = 0;
  for (let before = 0; before < IDENTITIES; turns++) {
    expect(told() - before).toBeLessThan(10);
    before = told();
    bystander.send(ip(own!.address.split('/')[0]!, TARGET, 17, udp(1, 2)));
    await nextTurn();
  }
  expect(rig.sent).toHaveLength(turns);
});
