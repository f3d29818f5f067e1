/** `spec.loadBalancer`: what the pods do for a balancer in front of them. */
import { z } from 'zod';
import { cidr, objectName } from './fields.js';

const quicLB = z.strictObject({
  configId: z.int().min(0).max(6).default(0).describe('The first three bits of each connection ID.'),
  serverIdLength: z.int().min(1).max(8).default(3).describe('The bytes of a server ID. AWS needs 8.'),
  serverIdFrom: z
    .enum(['NodeAddress', 'AWS'])
    .default('NodeAddress')
    .describe("The last bytes of the node's address, or what the AWS Load Balancer Controller injects."),
  keySecretName: objectName
    .optional()
    .describe('Its key `key` is 32 hex digits, which encrypt the server ID. Left out, it is in the clear.'),
});

export const loadBalancer = z.strictObject({
  proxyProtocolFrom: z
    .array(cidr)
    .max(64)
    .default([])
    .describe("Balancers whose TCP connections begin with a PROXY header, which gives the client's address."),
  quicLB: quicLB
    .optional()
    .describe('Put a server ID in QUIC connection IDs, so that a balancer can follow a client that moves.'),
});

export type QuicLbSpec = z.output<typeof quicLB>;
