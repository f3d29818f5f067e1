import { z } from 'zod';
import { auth } from './auth.js';
import { clientDns } from './client-dns.js';
import { keepsAllowSelectors, keepsSelectors } from './emptied-selectors.js';
import {
  cidr,
  duration,
  groupName,
  hostname,
  objectName,
  port,
  portRange,
  protocol,
  ruleName,
  rules,
  secretReference,
  selectorList,
} from './fields.js';
import { limits } from './limits.js';
import { loadBalancer } from './load-balancer.js';
import { publicAddress } from './public-address.js';
import { rollout } from './rollout.js';
import { ONLY_WHEN_GIVEN } from './structural-schema.js';
import { ipTemplate, udpTemplate } from './template-field.js';

/** What a target rule or a priority rule applies to. Fields that are given must all match. */
const selector = {
  identities: selectorList(z.string().max(253), 64).describe(
    'Identities, exact or as *@example.com. Left out, all.',
  ),
  groups: selectorList(groupName, 64).describe('Members of any of these groups.'),
  cidrs: selectorList(cidr, 64).describe('Target addresses.'),
  hosts: selectorList(z.string().max(253), 64).describe('Target names, exact or as *.example.com.'),
  ports: selectorList(portRange, 64).describe('Target ports, or ranges such as 8000-9000.'),
  protocols: selectorList(protocol, 16).describe('IP protocols, by name or number.'),
};

const serviceName = z
  .string()
  .max(127)
  .regex(/^[a-z0-9][-a-z0-9]*\/[a-z0-9][-a-z0-9]*$/, 'must be NAMESPACE/NAME, such as kube-system/kube-dns');

export const targetRule = z.strictObject({
  name: ruleName.optional().describe('What the log, the metrics and `explain` call this rule.'),
  action: z.enum(['Allow', 'Deny']).describe('What happens to traffic that matches.'),
  ...selector,
  services: selectorList(serviceName, 16).describe(
    'Services as NAMESPACE/NAME: their addresses and those of their endpoints, each at its ports.',
  ),
});

const urgency = z.int().min(0).max(7);

const prioritySettings = {
  urgency: urgency.optional().describe('`u` where the client gives none.'),
  datagramUrgency: urgency.optional().describe('`du` where the client gives neither `du` nor `u`.'),
  incremental: z.boolean().optional().describe('`i` where the client gives none.'),
  mostUrgent: urgency.optional().describe('The cap: a lower `u` or `du` from the client becomes this.'),
};

export const priorityRule = z.strictObject({
  name: ruleName.optional().describe('What `explain` calls this rule.'),
  ...selector,
  ...prioritySettings,
});

const priorities = z.strictObject({
  floorPercent: z
    .int()
    .min(0)
    .max(50)
    .default(5)
    .describe('The share kept for less urgent tunnels that wait.'),
  datagramPercent: z
    .int()
    .min(1)
    .max(99)
    .default(50)
    .describe("Datagrams' share beside equally urgent streams."),
  contextPriorityCapsuleType: z.int().min(4).default(0x2b7f9d01).describe('The type of CONTEXT_PRIORITY.'),
  rules: z
    .array(priorityRule)
    .max(64)
    .meta(rules(keepsSelectors(Object.keys(selector), Object.keys(prioritySettings))))
    .default([])
    .describe('Defaults and caps. The first match wins.'),
});

const dnsServer = z
  .string()
  .max(64)
  .regex(
    /^([0-9]{1,3}(\.[0-9]{1,3}){3}(:[0-9]+)?|\[[0-9A-Fa-f:.]+(%.+)?\](:[0-9]+)?|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*(%.+)?)$/,
    'is not an address such as 10.0.0.2 or [fd00::2]:5353',
  );
const domainPattern = z
  .string()
  .max(253)
  .regex(
    /^(\*\.)?[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*\.?$/,
    'must be a name such as example.com or *.example.com',
  );
const stringMap = z.record(z.string(), z.string());
const QUANTITY = /^[0-9]+(\.[0-9]+)?([mkMGTPE]|[KMGTPE]i)?$/;
const quantity = z.union([
  z.number(),
  z.string().max(32).regex(QUANTITY, 'must be a quantity such as 500m or 1Gi'),
]);

/** No extended resources: those would hand a node's devices to the pod. */
const quantities = z.strictObject({
  cpu: quantity.optional().describe('Cores, such as 2 or 500m.'),
  memory: quantity.optional().describe('Bytes, such as 512Mi.'),
  'ephemeral-storage': quantity.optional().describe('Bytes of logs and scratch space.'),
});

export const masqueProxySpec = z.strictObject({
  port: port.default(443).describe('UDP for HTTP/3, and TCP for HTTP/2 and /1.1.'),
  hostnames: z.array(hostname).max(32).default([]).describe('Names that clients dial.'),
  tls: secretReference
    .optional()
    .describe('A kubernetes.io/tls Secret. Left out, a CA and certificate are issued.'),
  additionalCertificates: z
    .array(secretReference)
    .max(16)
    .default([])
    .meta(ONLY_WHEN_GIVEN)
    .describe('More kubernetes.io/tls Secrets. The name that a client asks for (SNI) chooses among them.'),
  auth: auth.prefault({}).describe('With no kind of credential given, a token is generated.'),
  targets: z
    .array(targetRule)
    .max(128)
    .meta(rules(...keepsAllowSelectors()))
    .default([])
    .describe('The first match wins, then the default policy.'),
  addressPools: z
    .array(objectName)
    .max(16)
    .default([])
    .describe('AddressPools to lease from. Turns CONNECT-IP on.'),
  clientDNS: clientDns.optional().describe('The DNS configuration that IP tunnels are sent.'),
  boundUDP: z
    .strictObject({
      enabled: z.boolean().default(false).describe('Give a public UDP port to each client that asks.'),
      ports: portRange.default('40000-49999').describe('The ports to give out, on each node.'),
      publicAddresses: z
        .array(publicAddress)
        .max(256)
        .default([])
        .describe("What peers send to: addresses, or PUBLIC=LOCAL behind NAT. Left out, the node's own."),
    })
    .prefault({})
    .meta(ONLY_WHEN_GIVEN)
    .describe('Bound UDP, which WebRTC needs: one port that talks to many peers.'),
  egress: z
    .strictObject({
      sourceAddresses: z
        .array(cidr)
        .max(64)
        .default([])
        .describe('What targets see as the source. Of these, each node uses the addresses that it holds.'),
    })
    .prefault({})
    .meta(ONLY_WHEN_GIVEN)
    .describe('How traffic leaves for targets.'),
  admin: z
    .strictObject({
      port: port.default(9464).describe('A TCP port on each node.'),
      tokenSecretName: objectName
        .optional()
        .describe('Its key `token` is the admin token. Left out, generated.'),
      controlTokenSecretName: objectName
        .optional()
        .describe('Its key `token` may end sessions and take traces. Left out, generated on a cluster.'),
      tls: z.boolean().default(false).describe("Serve the admin API over TLS, with the proxy's certificate."),
      maxSeries: z.int().min(0).default(1000).describe('The cap on series of each per-item metric.'),
    })
    .prefault({})
    .describe('The admin API of each pod: health, metrics and listings.'),
  workers: z
    .int()
    .min(1)
    .max(64)
    .optional()
    .describe('Forwarding threads. Left out, from the CPUs available.'),
  priorities: priorities.prefault({}).describe('How tunnels share a connection.'),
  ecn: z
    .strictObject({
      enabled: z.boolean().default(true).describe('Offer ECN to clients that ask.'),
      allowedDscp: z
        .array(z.int().min(0).max(63))
        .max(64)
        .default([])
        .describe('DSCP values that clients may set.'),
    })
    .prefault({})
    .describe('ECN and DSCP marks on tunnelled packets.'),
  limits: limits.prefault({}).describe('What clients may use of each pod.'),
  templates: z
    .strictObject({
      udp: z.array(udpTemplate).max(16).default([]).describe('Each holds {target_host} and {target_port}.'),
      ip: z.array(ipTemplate).max(16).default([]).describe('Each may hold {target} and {ipproto}.'),
    })
    .prefault({})
    .describe('The paths of URI templates to serve beside the well-known ones.'),
  pvd: z
    .strictObject({
      enabled: z.boolean().default(false).describe('Answer GET /.well-known/pvd, without credentials.'),
      domains: z
        .array(domainPattern)
        .max(64)
        .default([])
        .describe('Names that clients should send here, exact or as *.example.com.'),
      cidrs: z.array(cidr).max(64).default([]).describe('Addresses that clients should send here.'),
    })
    .prefault({})
    .meta(ONLY_WHEN_GIVEN)
    .describe(
      'A provisioning domain, from which clients configure themselves. With neither list, for all traffic.',
    ),
  drainTimeout: duration.default('30s').describe('How long a stopping pod serves its open tunnels.'),
  rollout: rollout.optional().describe('How pods are replaced.'),
  replicas: z
    .int()
    .min(1)
    .max(5000)
    .optional()
    .describe('How many pods to run, one to a node. Left out, a pod on every selected node.'),
  dns: z
    .strictObject({
      servers: z.array(dnsServer).max(8).optional().describe('Left out, those of resolv.conf.'),
      searches: z.array(z.string().max(253)).max(32).optional().describe('Left out, those of resolv.conf.'),
      timeout: duration.default('5s').describe('How long a name may take to resolve.'),
    })
    .prefault({})
    .describe('How the names of targets are resolved.'),
  accessLog: z
    .enum(['Full', 'Private', 'None'])
    .default('Full')
    .describe('Private omits targets and client addresses.'),
  logLevel: z
    .enum(['debug', 'info', 'warn', 'error'])
    .optional()
    .describe('The least severe lines that a pod logs. Left out, info.'),
  offload: z
    .boolean()
    .default(true)
    .describe('Use GSO and GRO. Turn off for a driver that breaks them silently.'),
  service: z
    .strictObject({
      type: z
        .enum(['LoadBalancer', 'NodePort', 'ClusterIP'])
        .default('LoadBalancer')
        .describe('The type of the Service.'),
      annotations: stringMap.optional().describe('Settings for the load balancer.'),
      loadBalancerClass: z.string().max(253).optional().describe('Which load balancer to use.'),
      loadBalancerSourceRanges: z
        .array(cidr)
        .min(1)
        .max(64)
        .optional()
        .describe("The clients that the load balancer lets through. The nodes' own port stays open."),
    })
    .meta(
      rules({
        rule: "!has(self.loadBalancerSourceRanges) || self.type == 'LoadBalancer'",
        message: 'loadBalancerSourceRanges needs the type LoadBalancer',
      }),
    )
    .optional()
    .describe('A Service in front of the pods.'),
  loadBalancer: loadBalancer
    .prefault({})
    .meta(ONLY_WHEN_GIVEN)
    .describe('What the pods do for a load balancer in front of them.'),
  nodeSelector: stringMap.optional().describe('Labels of the nodes to run on. Left out, all Linux nodes.'),
  tolerations: z
    .array(
      z.strictObject({
        key: z.string().optional().describe("The taint's key. Left out, any."),
        operator: z.enum(['Exists', 'Equal']).optional().describe('How to match the value. Left out, Equal.'),
        value: z.string().optional().describe("The taint's value."),
        effect: z
          .enum(['NoSchedule', 'PreferNoSchedule', 'NoExecute'])
          .optional()
          .describe("The taint's effect. Left out, any."),
        tolerationSeconds: z.int().optional().describe('How long to stay after a NoExecute taint.'),
      }),
    )
    .max(64)
    .optional()
    .describe('Taints that the pods tolerate.'),
  resources: z
    .strictObject({
      requests: quantities.optional().describe('What each pod is guaranteed.'),
      limits: quantities.optional().describe('What each pod may use at most.'),
    })
    .optional()
    .describe('The compute resources of each pod.'),
});

export type MasqueProxySpec = z.output<typeof masqueProxySpec>;
export type TargetRule = z.output<typeof targetRule>;
export type PriorityRule = z.output<typeof priorityRule>;
export type Selector = Omit<TargetRule, 'action' | 'name'>;
