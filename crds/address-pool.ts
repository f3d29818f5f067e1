import { z } from 'zod';
import { cidr, objectName, rules } from './fields.js';

export const egress = z.enum(['Masquerade', 'Routed']);

export const addressPoolSpec = z.strictObject({
  cidrs: z.array(cidr).min(1).max(32).describe('The ranges to lease from. Removing one ends no lease.'),
  blockSize: z
    .strictObject({
      ipv4: z.int().min(8).max(32).default(26).describe('The prefix length of an IPv4 block.'),
      ipv6: z.int().min(32).max(128).default(120).describe('The prefix length of an IPv6 block.'),
    })
    .meta(rules({ rule: 'self == oldSelf', message: 'is immutable; make a new pool instead' }))
    .prefault({})
    .describe('The prefix length of the blocks that pods hold. Immutable.'),
  egress: egress
    .default('Masquerade')
    .describe("Masquerade sends from the node's address; Routed keeps the client's."),
  disabled: z.boolean().default(false).describe('Issue no new leases. Those that exist stay.'),
  namespaces: z
    .array(objectName)
    .max(256)
    .optional()
    .describe('The namespaces that may use the pool. Left out, all.'),
});

export type AddressPoolSpec = z.output<typeof addressPoolSpec>;
export type Egress = z.output<typeof egress>;
