import { hostPort, serverCertificate, type Host, type ServerCertificate } from '../lab/index.js';
import { freePort, pythonProgram, type PeerProxy } from './programs.js';

/** One of Envoy's extensions, by the name of its configuration's type. */
const extension = (type: string, config: object = {}) => ({
  name: type,
  typed_config: { '@type': `type.googleapis.com/envoy.extensions.${type}`, ...config },
});

const DNS = { dns_cache_config: { name: 'dns', dns_lookup_family: 'ALL' } };

function configuration(address: string, port: number, { certFile, keyFile }: ServerCertificate): object {
  const tls_certificates = [
    { certificate_chain: { filename: certFile }, private_key: { filename: keyFile } },
  ];
  const route = {
    cluster: 'dialled',
    upgrade_configs: [{ upgrade_type: 'CONNECT-UDP', connect_config: {} }],
  };
  const http = extension('filters.network.http_connection_manager.v3.HttpConnectionManager', {
    stat_prefix: 'peer',
    codec_type: 'HTTP3',
    http3_protocol_options: { allow_extended_connect: true },
    upgrade_configs: [{ upgrade_type: 'CONNECT-UDP' }],
    route_config: {
      virtual_hosts: [{ name: 'all', domains: ['*'], routes: [{ match: { connect_matcher: {} }, route }] }],
    },
    http_filters: [
      extension('filters.http.dynamic_forward_proxy.v3.FilterConfig', DNS),
      extension('filters.http.router.v3.Router'),
    ],
  });
  const transport_socket = extension('transport_sockets.quic.v3.QuicDownstreamTransport', {
    downstream_tls_context: { common_tls_context: { tls_certificates } },
  });
  const listener = {
    address: { socket_address: { protocol: 'UDP', address, port_value: port } },
    udp_listener_config: { quic_options: {} },
    filter_chains: [{ transport_socket, filters: [http] }],
  };
  const cluster_type = {
    ...extension('clusters.dynamic_forward_proxy.v3.ClusterConfig', DNS),
    name: 'envoy.clusters.dynamic_forward_proxy',
  };
  const cluster = { name: 'dialled', lb_policy: 'CLUSTER_PROVIDED', cluster_type };
  return { static_resources: { listeners: [listener], clusters: [cluster] } };
}

/** Envoy as a CONNECT-UDP proxy over HTTP/3. */
export async function envoyProxy(host: Host, address: string): Promise<PeerProxy> {
  const certificate = await serverCertificate(host.lab);
  const program = await pythonProgram('envoy');
  const port = await freePort(host, address);
  const file = host.lab.file('envoy.json', JSON.stringify(configuration(address, port, certificate)));
  const process = host.spawn(program, ['-c', file, '--concurrency', '1', '--disable-hot-restart']);
  await process.waitForOutput(
    /starting main dispatch loop[^]*starting workers|starting workers[^]*dispatch loop/,
    60_000,
  );
  const template = `https://${hostPort(address, port)}/.well-known/masque/udp/{target_host}/{target_port}/`;
  return { address, port, caFile: certificate.caFile, template, process };
}
