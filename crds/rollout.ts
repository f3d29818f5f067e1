/** `spec.rollout`: the waits that let a load balancer follow a pod's going and coming. */
import { z } from 'zod';
import { duration } from './fields.js';

export const rollout = z.strictObject({
  shutdownDelay: duration
    .optional()
    .describe(
      'How long a stopping pod fails /readyz and still takes new clients. Left out, 15s with a `service` and otherwise 0s.',
    ),
  minReady: duration
    .optional()
    .describe(
      'How long a new pod is ready before the next is replaced. Left out, 15s with a `service` and otherwise 0s.',
    ),
});

export type Rollout = z.output<typeof rollout>;

/** With its defaults, which depend on another field and so cannot be in the schema. */
export function rolloutOf(spec: { rollout?: Rollout; service?: object }): Required<Rollout> {
  const wait = spec.service ? '15s' : '0s';
  return { shutdownDelay: spec.rollout?.shutdownDelay ?? wait, minReady: spec.rollout?.minReady ?? wait };
}
