/**
 * The configuration Secret: all that a pod may know. It is also the operator's record of the last good
 * spec and of the last good content of each Secret, so those outlive a restart. Pure.
 */
import { API_VERSION } from '../../crds/fields.js';
import type { MasqueProxySpec } from '../../crds/masque-proxy.js';
import { secretName } from '../../crds/names.js';
import type { MasqueProxy } from '../../crds/objects.js';
import { CLUSTER_CIDRS_ANNOTATION, FULL_SPEC_ANNOTATION } from '../../dataplane/contract/delivered-config.js';
import { readRevocationLists } from '../../dataplane/contract/keys/client-trust.js';
import {
  readCertificates,
  readJwtKeys,
  readServerKeyPair,
  readToken,
  readTokens,
  type Warn,
} from '../../dataplane/contract/keys/key-material.js';
import { CONFIG_REVISION_ANNOTATION } from '../../dataplane/contract/pod-contract.js';
import {
  required,
  SPEC_KEY,
  type Materials,
  MANIFESTS_KEY,
  type Role,
} from '../fleet/stored-configuration.js';
import { encode, type SecretData } from '../kube/secret-store.js';
import { specForms } from './first-release-spec.js';
import { digest } from './owned-objects.js';

export interface Source {
  role: Role;
  name: string;
  /** The field that names it, unless it is generated. */
  field?: string;
}

/** A pod of the first release refuses two equal values, which two users' password hashes may be. */
function distinctTokens(tokens: Map<string, string>): SecretData {
  const seen = new Set<string>();
  return Object.fromEntries(
    [...tokens].map(([identity, secret]) => {
      const repeated = seen.has(secret);
      seen.add(secret);
      return [identity, repeated ? `${identity}:${secret}` : secret];
    }),
  );
}

type Reader = (data: SecretData, warn: Warn, bytes: Record<string, Buffer>) => SecretData;

/** Each checks a Secret as the pod would, and keeps only what the pod needs of it, tidied. */
export const READERS: Record<Role, Reader> = {
  tls(data) {
    const { cert, key } = readServerKeyPair(required(data, 'tls.crt'), required(data, 'tls.key'));
    return { 'tls.crt': cert, 'tls.key': key };
  },
  admin: (data) => ({ token: readToken(required(data, 'token')) }),
  tokens: (data, warn) => distinctTokens(readTokens(data, warn)),
  // The CRLs follow the certificates, where a pod of the first release passes over them.
  'client-ca'(data, warn, bytes) {
    const authorities = readCertificates(required(data, 'ca.crt'));
    const lists = readRevocationLists(bytes, authorities, warn);
    return { 'ca.crt': [...authorities, ...lists.map(({ pem }) => pem)].join('') };
  },
  'jwt-keys': (data, warn) => ({ 'jwks.json': JSON.stringify({ keys: readJwtKeys(data, warn) }) }),
};

export function sourcesOf(proxy: string, { tls, admin, auth }: MasqueProxySpec): Source[] {
  const given = (role: Role, field: string, name: string | undefined): Source | undefined =>
    name ? { role, name, field: `spec.${field}` } : undefined;
  const generated = (role: 'tls' | 'admin' | 'tokens'): Source => ({ role, name: secretName(proxy, role) });
  const hasOtherCredentials = auth.clientCertificates || auth.jwt || auth.anonymous;
  return [
    given('tls', 'tls.secretName', tls?.secretName) ?? generated('tls'),
    given('admin', 'admin.tokenSecretName', admin.tokenSecretName) ?? generated('admin'),
    given('tokens', 'auth.tokens.secretName', auth.tokens?.secretName) ??
      (hasOtherCredentials ? undefined : generated('tokens')),
    given('client-ca', 'auth.clientCertificates.secretName', auth.clientCertificates?.secretName),
    given('jwt-keys', 'auth.jwt.secretName', auth.jwt?.secretName),
  ].filter((source) => source !== undefined);
}

/** Leaves out what only Kubernetes acts on, and names each Secret by its role. */
function specForPod(spec: MasqueProxySpec, materials: Materials): MasqueProxySpec {
  const { nodeSelector, tolerations, resources, service, auth, ...rest } = spec;
  const reference = (role: Role): { secretName: Role } | undefined => materials[role] && { secretName: role };
  return {
    ...rest,
    tls: reference('tls'),
    admin: { ...spec.admin, tokenSecretName: 'admin' },
    auth: {
      ...auth,
      tokens: reference('tokens'),
      clientCertificates: reference('client-ca'),
      jwt: auth.jwt && { ...auth.jwt, ...reference('jwt-keys') },
    },
  };
}

export interface Rendered {
  data: SecretData;
  revision: string;
  /** The fields that pods of the first release do not follow. */
  lost: string[];
}

export interface ClusterFacts {
  cidrs: string[];
  /** Whether a change to them makes a new revision, which is hurried to each pod by a write of its own. */
  urgent: boolean;
}

export function renderConfiguration(
  { metadata: { namespace, name } }: MasqueProxy,
  spec: MasqueProxySpec,
  materials: Materials,
  cluster: ClusterFacts,
): Rendered {
  const { first, full, lost } = specForms(specForPod(spec, materials));
  const given = { ...materials };
  // Where every kind of credential is newer than a pod, it admits nobody.
  if (!(first.auth.tokens ?? first.auth.clientCertificates ?? first.auth.jwt ?? first.auth.anonymous)) {
    first.auth.tokens = { secretName: 'tokens' };
    given.tokens = {};
  }
  const secrets = Object.entries(given).map(([role, data]) => ({
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { namespace, name: role },
    // Tokens are plain text, and base64 would leave room for a quarter fewer.
    ...(role === 'tokens' ? { stringData: data } : { data: encode(data) }),
  }));
  const revision = digest([first, full, secrets, cluster.urgent && cluster.cidrs]);
  const annotations = {
    [CONFIG_REVISION_ANNOTATION]: revision,
    [CLUSTER_CIDRS_ANNOTATION]: cluster.cidrs.join(),
    [FULL_SPEC_ANNOTATION]: full && JSON.stringify(full),
  };
  const proxy = {
    apiVersion: API_VERSION,
    kind: 'MasqueProxy',
    metadata: { namespace, name, annotations },
    spec: first,
  };
  const manifests = JSON.stringify({ apiVersion: 'v1', kind: 'List', items: [proxy, ...secrets] });
  return { data: { [MANIFESTS_KEY]: manifests, [SPEC_KEY]: JSON.stringify(spec) }, revision, lost };
}
