import { hostPort, serverCertificate, type Host, type ServerCertificate } from '../lab/index.js';
import { freePort, pythonProgram, type PeerProxy } from './programs.js';

const typed = (name: string, type: string, config: object = {}) => ({
  name,
  typed_config: { '@type': `type.googleapis.com/envoy.extensions.${type}`, ...config },
});

const RESOLVER = { dns_cache_config: { name: 'resolver', dns_lookup_family: 'ALL', max_hosts: 65_536 } };
const [SOL_SOCKET, SO_RCVBUF] = [1, 8];
const UNLIMITED = { max_connections: 1e6, max_pending_requests: 1e6, max_requests: 1e6 };

function connectionManager(methods: string[], codec: object): object {
  const upgrades = methods.map((upgrade_type) => ({ upgrade_type }));
  const route = {
    cluster: 'targets',
    timeout: '0s',
    upgrade_configs: upgrades.map((upgrade) => ({ ...upgrade, connect_config: {} })),
  };
  return typed('http', 'filters.network.http_connection_manager.v3.HttpConnectionManager', {
    ...codec,
    stat_prefix: 'peer',
    upgrade_configs: upgrades,
    route_config: {
      virtual_hosts: [{ name: 'any', domains: ['*'], routes: [{ match: { connect_matcher: {} }, route }] }],
    },
    http_filters: [
      typed('resolve', 'filters.http.dynamic_forward_proxy.v3.FilterConfig', RESOLVER),
      typed('route', 'filters.http.router.v3.Router'),
    ],
  });
}

function configuration(
  address: string,
  port_value: number,
  { certFile, keyFile }: ServerCertificate,
  withTcp: boolean,
): object {
  const methods = withTcp ? ['CONNECT-UDP', 'CONNECT'] : ['CONNECT-UDP'];
  const socket = { address, port_value };
  const certificate = { certificate_chain: { filename: certFile }, private_key: { filename: keyFile } };
  const tls = (...alpn_protocols: string[]) => ({
    common_tls_context: { tls_certificates: [certificate], alpn_protocols },
  });
  const quic = {
    address: { socket_address: { ...socket, protocol: 'UDP' } },
    udp_listener_config: { quic_options: {}, downstream_socket_config: { prefer_gro: true } },
    socket_options: [{ level: SOL_SOCKET, name: SO_RCVBUF, int_value: 4 << 20, state: 'STATE_PREBIND' }],
    filter_chains: {
      transport_socket: typed('quic', 'transport_sockets.quic.v3.QuicDownstreamTransport', {
        downstream_tls_context: tls('h3'),
      }),
      filters: [
        connectionManager(methods, {
          codec_type: 'HTTP3',
          http3_protocol_options: { allow_extended_connect: true },
        }),
      ],
    },
  };
  const tcp = {
    address: { socket_address: socket },
    filter_chains: {
      transport_socket: typed('tls', 'transport_sockets.tls.v3.DownstreamTlsContext', tls('h2', 'http/1.1')),
      filters: [connectionManager(methods, { http2_protocol_options: { allow_connect: true } })],
    },
  };
  const targets = {
    name: 'targets',
    lb_policy: 'CLUSTER_PROVIDED',
    circuit_breakers: { thresholds: [UNLIMITED] },
    cluster_type: typed(
      'envoy.clusters.dynamic_forward_proxy',
      'clusters.dynamic_forward_proxy.v3.ClusterConfig',
      RESOLVER,
    ),
  };
  return { static_resources: { listeners: withTcp ? [quic, tcp] : [quic], clusters: [targets] } };
}

/**
 * Envoy as a CONNECT-UDP proxy over HTTP/3, set up to be measured: one worker, GRO and a deep socket
 * buffer. `withTcp` adds HTTP/2, HTTP/1.1 and TCP CONNECT. `under` is a command prefix.
 */
export async function envoyProxy(
  host: Host,
  address: string,
  {
    under = [],
    withTcp = false,
    certificate,
  }: { under?: string[]; withTcp?: boolean; certificate?: ServerCertificate } = {},
): Promise<PeerProxy> {
  certificate ??= await serverCertificate(host.lab);
  const port = await freePort(host, address);
  const settings = host.lab.file(
    'envoy.json',
    JSON.stringify(configuration(address, port, certificate, withTcp)),
  );
  const [file, ...prefix] = [...under, await pythonProgram('envoy')];
  const process = host.spawn(file!, [
    ...prefix,
    '-c',
    settings,
    '--concurrency',
    '1',
    '--disable-hot-restart',
  ]);
  await process.waitForOutput(
    /starting main dispatch loop[^]*starting workers|starting workers[^]*dispatch loop/,
    60_000,
  );
  const template = `https://${hostPort(address, port)}/.well-known/masque/udp/{target_host}/{target_port}/`;
  return { address, port, caFile: certificate.caFile, template, process };
}
