/**
 * The CustomResourceDefinitions, made from the zod schemas.
 *
 * The schemas (masque-proxy.ts, address-pool.ts, address-block.ts, statuses.ts) are the one source for the
 * API. The operator and the proxy parse objects with them. For `npm run generate`, generate.ts calls
 * `customResourceDefinitions`, which converts them with structural-schema.ts. The folder does no I/O.
 */
import type { z } from 'zod';
import { addressBlockSpec } from './address-block.js';
import { addressPoolSpec } from './address-pool.js';
import { GROUP, rules, VERSION, type Rule } from './fields.js';
import { masqueProxySpec } from './masque-proxy.js';
import { MAX_PROXY_NAME } from './names.js';
import { addressBlockStatus, addressPoolStatus, masqueProxyStatus } from './statuses.js';
import { structuralSchema, type Schema } from './structural-schema.js';

interface Column {
  name: string;
  type: string;
  jsonPath: string;
  priority?: number;
}

interface Resource {
  kind: string;
  plural: string;
  shortName: string;
  scope: 'Cluster' | 'Namespaced';
  description: string;
  spec: z.ZodType;
  status: z.ZodType;
  columns: Column[];
  rules?: Rule[];
  scale?: Record<string, string>;
}

export interface CustomResourceDefinition {
  apiVersion: string;
  kind: string;
  metadata: { name: string; annotations?: Record<string, string> };
  spec: {
    group: string;
    scope: string;
    names: { kind: string; plural: string; singular: string; shortNames: string[]; categories: string[] };
    versions: {
      name: string;
      served: boolean;
      storage: boolean;
      subresources: { status: object; scale?: object };
      additionalPrinterColumns: Column[];
      schema: { openAPIV3Schema: Schema };
    }[];
  };
}

const column = (name: string, jsonPath: string, type = 'string'): Column => ({ name, type, jsonPath });
const wide = (name: string, jsonPath: string): Column => ({ ...column(name, jsonPath), priority: 1 });
const READY = '.status.conditions[?(@.type=="Ready")]';
const readiness = [column('Ready', `${READY}.status`), column('Reason', `${READY}.reason`)];

const RESOURCES: Resource[] = [
  {
    kind: 'MasqueProxy',
    plural: 'masqueproxies',
    shortName: 'mproxy',
    scope: 'Namespaced',
    description: 'A MASQUE proxy on each selected node.',
    spec: masqueProxySpec.prefault({}),
    status: masqueProxyStatus,
    scale: {
      specReplicasPath: '.spec.replicas',
      statusReplicasPath: '.status.replicas',
      labelSelectorPath: '.status.selector',
    },
    columns: [
      ...readiness,
      column('Desired', '.status.pods', 'integer'),
      column('Available', '.status.readyPods', 'integer'),
      column('Endpoint', '.status.authorities[0]'),
      wide('Pools', '.spec.addressPools'),
      wide('Message', `${READY}.message`),
    ],
    rules: [
      {
        rule: `self.metadata.name.matches('^[a-z]([-a-z0-9]{0,${MAX_PROXY_NAME - 2}}[a-z0-9])?$')`,
        message: `metadata.name must start with a letter, have no dots, and be at most ${MAX_PROXY_NAME} characters`,
      },
      {
        rule: 'int(self.spec.port) != int(self.spec.admin.port)',
        message: 'must differ from spec.port',
        fieldPath: '.spec.admin.port',
      },
    ],
  },
  {
    kind: 'AddressPool',
    plural: 'addresspools',
    shortName: 'mpool',
    scope: 'Cluster',
    description: 'Addresses that proxies lease to CONNECT-IP clients.',
    spec: addressPoolSpec,
    status: addressPoolStatus,
    columns: [
      ...readiness,
      column('CIDRs', '.spec.cidrs'),
      column('Egress', '.spec.egress'),
      column('Blocks', '.status.blockCount', 'integer'),
      column('Leased-v4', '.status.ipv4.leased'),
      column('Leased-v6', '.status.ipv6.leased'),
      wide('Total-v4', '.status.ipv4.total'),
      wide('Total-v6', '.status.ipv6.total'),
    ],
    rules: [
      {
        rule: '!has(oldSelf.spec.namespaces) || has(self.spec.namespaces) || size(oldSelf.spec.namespaces) == 0',
        message:
          'would open the pool to every namespace; an emptied field counts as left out. Write [] for none. To open it, apply [] first and then remove the field',
        fieldPath: '.spec.namespaces',
      },
    ],
  },
  {
    kind: 'AddressBlock',
    plural: 'addressblocks',
    shortName: 'mblock',
    scope: 'Cluster',
    description: 'A part of a pool, held by one proxy on one node. Only the operator writes these.',
    spec: addressBlockSpec,
    status: addressBlockStatus,
    columns: [
      column('CIDR', '.spec.cidr'),
      column('Pool', '.spec.pool'),
      column('Node', '.spec.node'),
      column('Namespace', '.spec.proxy.namespace'),
      column('Proxy', '.spec.proxy.name'),
      column('Phase', '.status.phase'),
      wide('Pod', '.spec.pod.name'),
    ],
  },
];

function definition(resource: Resource): CustomResourceDefinition {
  const { kind, plural, shortName, scope, description } = resource;
  const openAPIV3Schema: Schema = {
    type: 'object',
    description,
    required: ['spec'],
    properties: {
      apiVersion: { type: 'string' },
      kind: { type: 'string' },
      metadata: { type: 'object' },
      spec: { description: 'What is wanted.', ...structuralSchema(resource.spec) },
      status: { description: 'What the operator last saw.', ...structuralSchema(resource.status) },
    },
    ...(resource.rules && rules(...resource.rules)),
  };
  return {
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `${plural}.${GROUP}` },
    spec: {
      group: GROUP,
      scope,
      names: { kind, plural, singular: kind.toLowerCase(), shortNames: [shortName], categories: ['masque'] },
      versions: [
        {
          name: VERSION,
          served: true,
          storage: true,
          subresources: { status: {}, ...(resource.scale && { scale: resource.scale }) },
          additionalPrinterColumns: [
            ...resource.columns,
            column('Age', '.metadata.creationTimestamp', 'date'),
          ],
          schema: { openAPIV3Schema },
        },
      ],
    },
  };
}

export function customResourceDefinitions(): CustomResourceDefinition[] {
  return RESOURCES.map(definition);
}
