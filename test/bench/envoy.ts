/** Envoy set up to be measured: one worker, GRO, deep buffers, and every HTTP version on one port. */
import { PROXY, serverCertificate, type Host, type Process, type ServerCertificate } from '../lab/index.js';
import { freePort, pythonProgram } from '../peers/programs.js';

const typed = (name: string, type: string, config: object = {}) => ({
  name,
  typed_config: { '@type': `type.googleapis.com/envoy.extensions.${type}`, ...config },
});

const RESOLVER = { dns_cache_config: { name: 'resolver', dns_lookup_family: 'V4_ONLY', max_hosts: 65_536 } };
const [SOL_SOCKET, SO_RCVBUFFORCE] = [1, 33];
const UNLIMITED = { max_connections: 1e6, max_pending_requests: 1e6, max_requests: 1e6 };

function connectionManager(codec: object): object {
  const upgrades = ['CONNECT-UDP', 'CONNECT'].map((upgrade_type) => ({ upgrade_type }));
  const route = {
    cluster: 'targets',
    timeout: '0s',
    upgrade_configs: upgrades.map((upgrade) => ({ ...upgrade, connect_config: {} })),
  };
  return typed('http', 'filters.network.http_connection_manager.v3.HttpConnectionManager', {
    ...codec,
    stat_prefix: 'bench',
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

function configuration(port_value: number, { certFile, keyFile }: ServerCertificate): object {
  const socket = { address: PROXY.ipv4, port_value };
  const certificate = { certificate_chain: { filename: certFile }, private_key: { filename: keyFile } };
  const tls = (...alpn_protocols: string[]) => ({
    common_tls_context: { tls_certificates: [certificate], alpn_protocols },
  });
  const quic = {
    address: { socket_address: { ...socket, protocol: 'UDP' } },
    udp_listener_config: { quic_options: {}, downstream_socket_config: { prefer_gro: true } },
    socket_options: [{ level: SOL_SOCKET, name: SO_RCVBUFFORCE, int_value: 4 << 20, state: 'STATE_PREBIND' }],
    filter_chains: {
      transport_socket: typed('quic', 'transport_sockets.quic.v3.QuicDownstreamTransport', {
        downstream_tls_context: tls('h3'),
      }),
      filters: [
        connectionManager({ codec_type: 'HTTP3', http3_protocol_options: { allow_extended_connect: true } }),
      ],
    },
  };
  const tcp = {
    address: { socket_address: socket },
    filter_chains: {
      transport_socket: typed('tls', 'transport_sockets.tls.v3.DownstreamTlsContext', tls('h2', 'http/1.1')),
      filters: [connectionManager({ http2_protocol_options: { allow_connect: true } })],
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
  return { static_resources: { listeners: [quic, tcp], clusters: [targets] } };
}

export async function tunedEnvoy(host: Host, under: string[]): Promise<{ port: number; process: Process }> {
  const port = await freePort(host, PROXY.ipv4);
  const settings = JSON.stringify(configuration(port, await serverCertificate(host.lab)));
  const flags = ['-c', host.lab.file('envoy.json', settings), '--concurrency', '1', '--disable-hot-restart'];
  const [file, ...args] = [...under, await pythonProgram('envoy'), ...flags];
  const process = host.spawn(file!, args);
  await process.waitForOutput(/starting workers/, 60_000);
  return { port, process };
}
