/** How clients reach a proxy: the names for its certificate, and the addresses for its status. Pure. */
import { isIP } from 'node:net';
import type { MasqueProxySpec } from '../../crds/masque-proxy.js';
import { serviceHostname } from '../../crds/names.js';
import type { MasqueProxy } from '../../crds/objects.js';
import type { MasqueProxyStatus } from '../../crds/statuses.js';
import { serverIdOfAddress } from '../../dataplane/contract/quic-lb.js';
import type { Node, Pod, Service } from '../kube/trimmed.js';
import { isReady, portOf, QUIC_PORT } from '../world/pod-facts.js';
import { byAge } from '../world/pool-ranges.js';

/** The certificate is in every handshake. A fleet with more addresses than this is dialled by name. */
export const MAX_CERTIFICATE_ADDRESSES = 64;
/** Clients need a few to choose from, not one for each of hundreds of nodes. */
const MAX_AUTHORITIES = 16;

const WELL_KNOWN = {
  udp: '/.well-known/masque/udp/{target_host}/{target_port}/', // RFC 9298, section 2
  ip: '/.well-known/masque/ip/{target}/{ipproto}/', // RFC 9484, section 3
};

function loadBalancerHosts(service: Service | undefined): string[] {
  return service?.status?.loadBalancer?.ingress?.flatMap(({ ip, hostname }) => hostname ?? ip ?? []) ?? [];
}

export function certificateNames(
  { metadata }: MasqueProxy,
  spec: MasqueProxySpec,
  nodes: Node[],
  service?: Service,
): string[] {
  // The oldest nodes, so that an autoscaler's coming and going changes the list as little as can be.
  const addresses = nodes
    .toSorted(byAge)
    .flatMap(({ status }) => status.addresses.map(({ address }) => address));
  return [
    ...new Set([
      ...spec.hostnames,
      serviceHostname(metadata.namespace, metadata.name),
      ...loadBalancerHosts(service),
      ...addresses.slice(0, MAX_CERTIFICATE_ADDRESSES),
    ]),
  ];
}

export function isDialable(name: string): boolean {
  return !name.startsWith('*');
}

/** A pod on the host's network has its node's address. */
function serverIdOf({ loadBalancer: { quicLB } }: MasqueProxySpec, { status }: Pod): string | undefined {
  if (quicLB?.serverIdFrom !== 'NodeAddress' || !status.podIP) return undefined;
  return serverIdOfAddress(status.podIP, quicLB.serverIdLength);
}

/** A warning if the pods of two nodes have one server ID, so that a balancer cannot tell them apart. */
export function sharedServerIds(spec: MasqueProxySpec, pods: Pod[]): string[] {
  const holders = new Map<string, string | undefined>();
  for (const pod of pods) {
    const [id, node] = [serverIdOf(spec, pod), pod.spec.nodeName];
    if (!id) continue;
    const other = holders.get(id) ?? node;
    if (other !== node) {
      const clash = `the nodes ${other} and ${node} both have the server ID ${id}`;
      return [`spec.loadBalancer.quicLB.serverIdLength: ${clash}; choose a greater length`];
    }
    holders.set(id, node);
  }
  return [];
}

export function describeEndpoints(
  spec: MasqueProxySpec,
  pods: Pod[],
  nodeOf: (name: string) => Node | undefined,
  service: Service | undefined,
): Pick<MasqueProxyStatus, 'endpoints' | 'authorities' | 'templates'> {
  const endpoints = pods.flatMap((pod) => {
    const node = pod.spec.nodeName ?? '';
    const ofType = (type: string): string | undefined =>
      nodeOf(node)?.status.addresses.find((each) => each.type === type)?.address;
    const address = ofType('ExternalIP') ?? ofType('InternalIP') ?? pod.status.podIP;
    if (!address) return [];
    return {
      node,
      pod: pod.metadata.name,
      address,
      port: portOf(pod, QUIC_PORT) ?? spec.port,
      ready: isReady(pod),
      serverId: serverIdOf(spec, pod),
    };
  });
  const authority = (host: string, port = spec.port): string =>
    `${isIP(host) === 6 ? `[${host}]` : host}:${port}`;
  const choices = [
    spec.hostnames.filter(isDialable).map((host) => authority(host)),
    loadBalancerHosts(service).map((host) => authority(host)),
    endpoints.filter(({ ready }) => ready).map(({ address, port }) => authority(address, port)),
  ];
  const authorities = choices.find((choice) => choice.length > 0)?.slice(0, MAX_AUTHORITIES) ?? [];
  const templates = (kind: 'udp' | 'ip'): string[] =>
    authorities.flatMap((each) =>
      [WELL_KNOWN[kind], ...spec.templates[kind]].map((path) => `https://${each}${path}`),
    );
  return {
    endpoints,
    authorities,
    templates: { udp: templates('udp'), ip: spec.addressPools.length > 0 ? templates('ip') : [] },
  };
}
