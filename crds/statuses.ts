/** What the operator reports on each resource. */
import { z } from 'zod';

const text = (description: string): z.ZodString => z.string().describe(description);
const observedGeneration = z.int().describe('The generation of the spec that this describes.');

const condition = z.object({
  type: text('What the condition is about.'),
  status: z.enum(['True', 'False', 'Unknown']).describe('Whether it holds.'),
  reason: text('The cause, as one word for programs.'),
  message: text('The cause and its remedy, for people.'),
  observedGeneration,
  lastTransitionTime: text('When the status last changed.').meta({ format: 'date-time' }),
});

const conditions = z
  .array(condition)
  .meta({ 'x-kubernetes-list-type': 'map', 'x-kubernetes-list-map-keys': ['type'] })
  .describe('What is right and what is wrong.');

const endpoint = z.object({
  node: text("The node's name."),
  pod: text("The pod's name."),
  address: text("The node's external address, or else its internal one."),
  port: z.int().describe('The UDP and TCP port.'),
  ready: z.boolean().describe('Whether the pod takes new tunnels.'),
  serverId: text("The pod's server ID for QUIC-LB, in hex, unless AWS gives it.").optional(),
});

export const masqueProxyStatus = z
  .object({
    observedGeneration,
    conditions,
    pods: z.int().describe('How many nodes should run a pod.'),
    replicas: z.int().describe('How many pods there are, for an autoscaler.'),
    selector: text('The labels of the pods, for an autoscaler.'),
    readyPods: z.int().describe('How many pods are ready.'),
    endpoints: z.array(endpoint).describe('Where each pod listens.'),
    authorities: z
      .array(z.string())
      .describe(
        'What clients dial, as host:port: the hostnames, or else the load balancer, or else ready nodes.',
      ),
    templates: z
      .object({
        udp: z.array(z.string()).describe('For CONNECT-UDP.'),
        ip: z.array(z.string()).describe('For CONNECT-IP. Empty without a pool.'),
      })
      .describe('URI templates to give to clients.'),
    serverName: text('A name in the certificate, for clients that dial an address.'),
    caCertificate: text('The generated CA that clients must trust, in PEM.'),
    certificateExpiry: text('When the first of the certificates in use expires.').meta({
      format: 'date-time',
    }),
    secrets: z
      .object({
        tls: text('Holds the certificate.'),
        tokens: text("Holds the clients' tokens.").optional(),
        admin: text('Holds the admin token, under the key `token`.'),
      })
      .describe('The names of the Secrets in use, given or generated.'),
  })
  .partial();

/** Decimal strings, because a /48 of IPv6 overflows any integer of the API. */
const addressCounts = z.object({
  total: text("Addresses in the pool's ranges."),
  allocated: text('Addresses in blocks that pods hold.'),
  leased: text('Addresses leased to tunnels, as pods last reported.'),
});

const heldBlock = z.object({
  cidr: text('The addresses of the block.'),
  node: text('The node that holds it.'),
  nodeAddress: text("The next hop for a router: the node's address of the same family.").optional(),
  proxy: text('The MasqueProxy, as namespace/name.'),
});

export const addressPoolStatus = z
  .object({
    observedGeneration,
    conditions,
    ipv4: addressCounts.describe('The use of IPv4 addresses.'),
    ipv6: addressCounts.describe('The use of IPv6 addresses.'),
    blockCount: z.int().describe('How many blocks are held.'),
    blocks: z
      .array(heldBlock)
      .describe('Which node holds which block: the first 2048. AddressBlocks have all.'),
  })
  .partial();

export const addressBlockStatus = z
  .object({
    phase: z
      .enum(['Active', 'Draining', 'CoolingDown'])
      .describe(
        'Active issues leases; Draining keeps them and issues none; CoolingDown is about to be freed.',
      ),
  })
  .partial();

export type Condition = z.output<typeof condition>;
export type MasqueProxyStatus = z.output<typeof masqueProxyStatus>;
export type AddressPoolStatus = z.output<typeof addressPoolStatus>;
export type AddressBlockStatus = z.output<typeof addressBlockStatus>;
export type BlockPhase = NonNullable<AddressBlockStatus['phase']>;
