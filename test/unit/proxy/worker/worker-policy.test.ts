/** The target policy on its way from the main thread to a worker that forwards no IP. */
import { expect, it, vi } from 'vitest';
import { parseCidr } from '../../../../crds/address.js';
import { principalOf } from '../../../../dataplane/policy/principal.js';
import { compileRules, TargetPolicy } from '../../../../dataplane/policy/target-policy.js';
import { PolicyPublisher } from '../../../../dataplane/proxy/control/policy-publisher.js';
import type { ToWorker } from '../../../../dataplane/proxy/messages.js';
import { WorkerPolicy } from '../../../../dataplane/proxy/worker/tunnel/worker-policy.js';

const allowAll = () => ({ rules: compileRules([{ action: 'Allow' }]) });

function newWorker() {
  const policy = new WorkerPolicy();
  return {
    index: 0,
    policy,
    post: (message: ToWorker) =>
      void (message.type === 'policy' && policy.update(structuredClone(message.update))),
    allows: () => policy.filterFor(principalOf('ann')).allows(4, Buffer.from([10, 77, 0, 1]), 0, 17, 53),
  };
}

it('reaches a running worker once for each change, and a worker that starts later', () => {
  const [policy, running, late] = [new TargetPolicy(), newWorker(), newWorker()];
  const publisher = new PolicyPublisher(policy, running.post);
  expect(running.allows()).toBe(false);
  const changed = vi.fn();
  running.policy.onChange(changed);
  policy.update(allowAll());
  policy.update(allowAll());
  publisher.workerStarted(late);
  expect([running.allows(), late.allows()]).toEqual([true, true]);
  expect(changed).toHaveBeenCalledOnce();
});

it('guards a retired block for as long as it has leases', () => {
  const [policy, worker] = [new TargetPolicy(), newWorker()];
  const publisher = new PolicyPublisher(policy, worker.post);
  publisher.setRetiredBlocks([parseCidr('10.77.0.0/24')]);
  policy.update(allowAll());
  expect(worker.allows()).toBe(false);
  publisher.setRetiredBlocks([]);
  expect(worker.allows()).toBe(true);
});

it('leaves the rules out when only an address has changed, and still applies them', () => {
  const [policy, worker] = [new TargetPolicy(), newWorker()];
  const post = vi.fn(worker.post);
  new PolicyPublisher(policy, post);
  policy.update(allowAll());
  policy.update({ nodeCidrs: [parseCidr('10.77.0.1')] });
  expect(post.mock.lastCall![0]).toMatchObject({ update: { rules: undefined } });
  expect(worker.allows()).toBe(false);
  policy.update({ nodeCidrs: [] });
  expect(worker.allows()).toBe(true);
});

it('is not read until a tunnel asks, and then allows nothing if it is unreadable', () => {
  const worker = newWorker();
  worker.policy.update({ ...new TargetPolicy().snapshot, rules: Buffer.from('not a policy') });
  expect(worker.allows).toThrow('deserialize');
});
