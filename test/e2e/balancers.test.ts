import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { workloadName } from '../../crds/names.js';
import { PROXY_LABEL } from '../../dataplane/contract/pod-contract.js';
import { addressOn, CLIENT_NUMBER, CONTROL, TARGET } from '../cluster/addresses.js';
import type { ClusterNode } from '../cluster/node.js';
import { tcpTarget, udpTarget, waitFor, type Endpoint, type Process } from '../lab/index.js';
import { haproxyProgram } from '../peers/haproxy.js';
import { scriptedClient } from '../peers/index.js';
import { H3 } from '../peers/wire.js';
import { deployProxy, isReady, SETTLE_MS, type DeployedProxy } from './deployed-proxy.js';
import { onCluster } from './shared-cluster.js';

const SHUTDOWN_DELAY_S = 6;
/** With the delay, well past the 6 s in which the kubelet would find a pod unready. */
const DRAIN_TIMEOUT_S = 8;

onCluster('a proxy behind load balancers', (stage) => {
  const { cluster } = stage;
  let proxy: DeployedProxy;
  let origin: Endpoint;
  let workload: string[];

  const rolledOut = () =>
    cluster.kubectl.run('rollout', 'status', 'daemonset', ...workload, `--timeout=${SETTLE_MS}ms`);

  beforeAll(async () => {
    origin = await tcpTarget(stage.target, TARGET.ipv4, {
      serve: (socket) => socket.once('data', () => socket.end('HTTP/1.0 200 OK\r\n\r\nserved')),
    });
    const spec = {
      hostnames: [CONTROL.ipv4],
      service: { type: 'NodePort' as const },
      rollout: { shutdownDelay: `${SHUTDOWN_DELAY_S}s`, minReady: '6s' },
      loadBalancer: { proxyProtocolFrom: [CONTROL.ipv4], quicLB: { keySecretName: 'lb-key' } },
      drainTimeout: `${DRAIN_TIMEOUT_S}s`,
    };
    proxy = await deployProxy(stage, {
      namespace: 'balanced',
      spec,
      secrets: { 'lb-key': { key: '8f'.repeat(16) } },
    });
    workload = [workloadName(proxy.name), '-n', proxy.namespace];
    // Kubernetes replaces at once every pod that has not yet been ready for `minReady`.
    await rolledOut();
  });

  /** On the control plane's host. It tries no connection twice, so that it hides no refusal. */
  async function startBalancer(): Promise<Process> {
    const { port } = proxy.endpoint(cluster.nodes[0]!);
    const servers = cluster.nodes.map(
      ({ name, ipv4 }) =>
        `server ${name} ${ipv4}:${port} check port 9464 inter 1s fall 2 rise 2 send-proxy-v2`,
    );
    const config = `
      global
        maxconn 100
      listen masque
        bind ${CONTROL.ipv4}:${port}
        mode tcp
        balance roundrobin
        retries 0
        timeout connect 10s
        timeout check 10s
        timeout client 1m
        timeout server 1m
        option httpchk GET /readyz
        ${servers.join('\n')}\n`;
    const balancer = cluster.control.spawn(await haproxyProgram(), [
      '-db',
      '-f',
      cluster.lab.file('haproxy.cfg', config),
    ]);
    onTestFinished(async () => void (await balancer.stop('SIGKILL')));
    await waitFor('the balancer', async () => (await fetchThroughBalancer()) === 'served');
    return balancer;
  }

  /** The page, or what curl says went wrong. */
  async function fetchThroughBalancer(): Promise<string> {
    const { port, caFile, token } = proxy.endpoint(cluster.nodes[0]!);
    const { stdout, stderr } = await stage.client.attempt('curl', [
      ...['--disable', '--silent', '--show-error', '--noproxy', '', '--proxytunnel'],
      ...['--proxy', `https://${CONTROL.ipv4}:${port}`, '--proxy-cacert', caFile],
      ...['--proxy-user', `default:${token}`, `http://${origin.address}:${origin.port}/`],
    ]);
    return stdout + stderr;
  }

  it("shows a client's own address behind HAProxy, in the admin API and the log", async () => {
    await startBalancer();
    const echo = await udpTarget(stage.target, TARGET.ipv4);
    const client = await scriptedClient(stage.client, 'h2');
    const connection = await client.connect(proxy.endpoint(cluster.nodes[0]!, CONTROL.ipv4));
    await connection.udp(echo);
    const own = expect.stringContaining(`${addressOn('access', CLIENT_NUMBER).ipv4}:`);
    const listings = await Promise.all(cluster.nodes.map((node) => proxy.admin(node).items('tunnels')));
    expect(listings.flat().filter(({ kind }) => kind === 'udp')).toMatchObject([{ client: own }]);

    await connection.close();
    const logs = ['logs', '-n', proxy.namespace, `--selector=${PROXY_LABEL}`];
    const [line] = await waitFor('the log', async () =>
      /^.*"kind":"udp".*$/m.exec(await cluster.kubectl.run(...logs)),
    );
    expect(JSON.parse(line)).toMatchObject({ client: own });
  });

  it("lists each node's server ID for QUIC-LB", async () => {
    expect((await proxy.get()).status.endpoints).toMatchObject([
      { serverId: '000201' },
      { serverId: '000202' },
    ]);
  });

  it('refuses nobody behind HAProxy in a rollout, and keeps HTTP/3 tunnels behind kube-proxy', async () => {
    const balancer = await startBalancer();
    const echo = await udpTarget(stage.target, TARGET.ipv4);
    const { ports } = (await cluster.kubectl.get('service', ...workload)).spec;
    const { nodePort } = ports.find(({ protocol }: any) => protocol === 'UDP');
    const client = await scriptedClient(stage.client);
    const open = async (node: ClusterNode) =>
      (await client.connect({ ...proxy.endpoint(node), port: nodePort })).udp(echo);
    const tunnels = await Promise.all(cluster.nodes.map((node) => waitFor('the Service', () => open(node))));
    const before = await proxy.incarnations();

    let rolling = true;
    onTestFinished(() => void (rolling = false));
    const pages: string[] = [];
    const fetching = (async () => {
      for (; rolling; await sleep(100)) pages.push(await fetchThroughBalancer());
    })();
    const began = Date.now();
    const lives = tunnels.map(async (tunnel) => {
      for (; rolling && !tunnel.connection.closeEvent; await sleep(200)) {
        await tunnel.sendDatagram('still here').catch(() => {});
      }
      return { code: tunnel.connection.closeEvent?.code, seconds: (Date.now() - began) / 1000 };
    });
    await cluster.kubectl.run('rollout', 'restart', 'daemonset', ...workload);
    await rolledOut();
    rolling = false;
    await fetching;

    const after = (await proxy.pods())
      .filter(isReady)
      .map((pod) => pod.status.containerStatuses[0].containerID);
    expect(new Set([...before, ...after]).size).toBe(4);
    for (const { name } of cluster.nodes) expect(balancer.stderr).toContain(`masque/${name} is DOWN`);
    console.log(`The rollout saw ${pages.length} requests.`);
    expect(new Set(pages)).toEqual(new Set(['served']));
    // The proxy's own close comes from the node port only while kube-proxy keeps the flow.
    for (const { code, seconds } of await Promise.all(lives)) {
      expect(code).toBe(H3.NO_ERROR);
      expect(seconds).toBeGreaterThanOrEqual(SHUTDOWN_DELAY_S + DRAIN_TIMEOUT_S);
    }
  });
});
