/** The items of the admin APIs. A pod serves its own; the operator serves the fleet's. */
import { z } from 'zod';

const owner = { tunnel: z.number(), identity: z.string() };

export const tunnelItem = z.object({
  id: z.number(),
  kind: z.enum(['udp', 'ip', 'flow', 'tcp', 'http', 'bound']),
  httpVersion: z.enum(['3', '2', '1.1']),
  identity: z.string(),
  client: z.string(),
  target: z.string(),
  /** Of a bound tunnel: each `address:port` that its peers send to. */
  publicAddresses: z.array(z.string()).optional(),
  worker: z.number(),
  openedAt: z.string(),
  packetsToTarget: z.number(),
  bytesToTarget: z.number(),
  packetsToClient: z.number(),
  bytesToClient: z.number(),
});

export const leaseItem = z.object({
  ...owner,
  /** A CIDR. */
  address: z.string(),
  pool: z.string(),
  block: z.string(),
  mode: z.enum(['tunnel', 'flow']),
  leasedAt: z.string(),
});

export const connIdItem = z.object({
  ...owner,
  source: z.string(),
  target: z.string(),
  protocol: z.number(),
  /** In hexadecimal. */
  connId: z.string(),
  offset: z.number(),
  length: z.number(),
});

export const priorityItem = z.object({
  ...owner,
  context: z.number(),
  urgency: z.number(),
  incremental: z.boolean(),
  datagramUrgency: z.number(),
  signal: z.enum(['default', 'header', 'priority_update', 'context_priority']),
});

export type TunnelItem = z.output<typeof tunnelItem>;
export type LeaseItem = z.output<typeof leaseItem>;
export type ConnIdItem = z.output<typeof connIdItem>;
export type PriorityItem = z.output<typeof priorityItem>;

/** One page of a listing. `continue`, passed back as a query parameter beside `limit`, gets the next. */
export interface Page<Item> {
  items: Item[];
  continue?: string;
}
