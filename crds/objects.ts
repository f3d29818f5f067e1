/** The resources as the API server returns them. A spec is raw: parse it to check it and fill in defaults. */
import type { z } from 'zod';
import type { AddressBlockSpec } from './address-block.js';
import type { addressPoolSpec } from './address-pool.js';
import type { masqueProxySpec } from './masque-proxy.js';
import type { AddressBlockStatus, AddressPoolStatus, MasqueProxyStatus } from './statuses.js';

export interface OwnerReference {
  apiVersion: string;
  kind: string;
  name: string;
  uid: string;
  controller?: boolean;
}

export interface Metadata {
  name: string;
  namespace?: string;
  uid: string;
  resourceVersion: string;
  generation?: number;
  creationTimestamp: string;
  deletionTimestamp?: string;
  labels?: Record<string, string>;
  annotations?: Record<string, string>;
  ownerReferences?: OwnerReference[];
}

export interface KubeObject {
  metadata: Metadata;
}

export interface NamespacedObject {
  metadata: Metadata & { namespace: string };
}

export interface MasqueProxy extends NamespacedObject {
  spec: z.input<typeof masqueProxySpec>;
  status?: MasqueProxyStatus;
}

export interface AddressPool extends KubeObject {
  spec: z.input<typeof addressPoolSpec>;
  status?: AddressPoolStatus;
}

export interface AddressBlock extends KubeObject {
  spec: AddressBlockSpec;
  status?: AddressBlockStatus;
}
