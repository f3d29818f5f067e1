/**
 * The plugin against a real API server and real proxies. The test writes the statuses and pods that the
 * operator and a kubelet would; test/e2e runs the plugin on a whole cluster.
 */
import { createHash, X509Certificate } from 'node:crypto';
import { readFileSync, symlinkSync } from 'node:fs';
import { unzipSync } from 'fflate';
import { beforeAll, describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import { API_VERSION } from '../../../crds/fields.js';
import { PROXY_LABEL } from '../../../dataplane/contract/pod-contract.js';
import {
  environment,
  firefoxExtension,
  pacFile,
  type WebClient,
} from '../../../operator/kubectl/web-clients.js';
import { ControlPlane } from '../../cluster/control-plane.js';
import { startProxy, suiteLab, udpTarget, type RunningProxy, type UdpTarget } from '../../lab/vitest.js';
import { LocalSender, masque, masqueUdp, proxyFlags, textOf } from '../../proxy/client/masque-client.js';
import { CHECKOUT } from '../../tools/command.js';
import { canRun } from '../../tools/guard.js';
import { portForwarder } from './port-forwarder.js';

const HOSTILE = 'eve\x1b[2J\u202e';
const MARKUP = '</string><key>a&amp;b</key>]]>';
const HASH = `{SHA}${createHash('sha1').update('password').digest('base64')}`;

describe.runIf(canRun('kubectl masque', 'go', 'python3'))('kubectl masque', () => {
  const lab = suiteLab();
  let plane: ControlPlane;
  let edge: RunningProxy;
  let echo: UdpTarget;
  let env: Record<string, string>;

  /** Through the real kubectl, which finds the plugin on the PATH. */
  const plugin = (...args: string[]) =>
    lab.loopback.attempt(plane.kubectl.command[0]!, ['masque', ...args], { env });
  const setStatus = (args: string[], status: object) =>
    plane.kubectl.patch([...args, '--subresource=status'], { status });

  async function declare(
    namespace: string,
    name: string,
    running: RunningProxy,
    spec: object,
    adminPort = running.adminPort,
  ) {
    const secret = (suffix: string, stringData: object) => ({
      ...{ apiVersion: 'v1', kind: 'Secret', stringData },
      metadata: { namespace, name: `${name}-${suffix}` },
    });
    const ports = [{ name: 'admin', containerPort: adminPort }];
    await plane.kubectl.apply(
      { apiVersion: 'v1', kind: 'Namespace', metadata: { name: namespace } },
      { apiVersion: 'v1', kind: 'ServiceAccount', metadata: { namespace, name: 'default' } },
      { apiVersion: API_VERSION, kind: 'MasqueProxy', metadata: { namespace, name }, spec },
      secret('admin', { token: `${running.adminToken}\n` }),
      secret('tokens', {
        alice: `${running.token}\n`,
        markup: MARKUP,
        hashed: HASH,
        file: `carol:${HASH}\n`,
      }),
      secret('tls', { 'tls.crt': running.certificate.cert, 'ca.crt': running.ca }),
      {
        ...{
          apiVersion: 'v1',
          kind: 'Pod',
          metadata: { namespace, name: `${name}-x`, labels: { [PROXY_LABEL]: name } },
        },
        spec: { nodeName: 'node-a', containers: [{ name: 'proxy', image: 'none', ports }] },
      },
    );
    const failing = { type: 'Ready', status: 'False', reason: 'PortClash', message: `see ${HOSTILE}` };
    const ready = name === 'edge' ? { ...failing, status: 'True', reason: 'Serving' } : failing;
    await Promise.all([
      setStatus(['pod', `${name}-x`, '-n', namespace], { phase: 'Running' }),
      setStatus(['masqueproxy', name, '-n', namespace], {
        ...{ pods: 1, readyPods: 1, authorities: [running.authority], serverName: 'proxy.test' },
        conditions: [{ ...ready, observedGeneration: 1, lastTransitionTime: '2026-01-01T00:00:00Z' }],
        secrets: { tls: `${name}-tls`, tokens: `${name}-tokens`, admin: `${name}-admin` },
      }),
    ]);
  }

  beforeAll(async () => {
    let secure: RunningProxy;
    [plane, edge, secure, echo] = await Promise.all([
      ControlPlane.start(),
      startProxy(lab.loopback, { tokens: { [HOSTILE]: 'hostile-token' } }),
      startProxy(lab.loopback, { spec: { admin: { tls: true } } }),
      udpTarget(lab.loopback, '127.0.0.1'),
    ]);
    lab.defer(() => plane.stop());
    const bin = lab.directory();
    symlinkSync(`${CHECKOUT}/dist/operator/kubectl/main.js`, `${bin}/kubectl-masque`);
    env = { PATH: `${bin}:${process.env.PATH}`, KUBECONFIG: plane.kubeconfig };

    await plane.kubectl.run('apply', '--server-side', '-f', `${CHECKOUT}/crds/manifests`);
    await plane.kubectl.run('wait', '--for=condition=Established', 'crd', '--all', '--timeout=120s');
    await plane.kubectl.apply({ apiVersion: 'v1', kind: 'Node', metadata: { name: 'node-a' } });
    await setStatus(['node', 'node-a'], {
      addresses: [{ type: 'InternalIP', address: '127.0.0.1' }],
      daemonEndpoints: {
        kubeletEndpoint: { Port: await portForwarder(lab, [edge.adminPort, secure.adminPort]) },
      },
    });
    await declare('default', 'edge', edge, {});
    await declare('other', 'secure', secure, { admin: { tls: true } });
    await declare('other', 'broken', edge, {}, 1);

    for (const flags of [
      ['--priority', 'u=1, du=0'],
      ['--token', 'hostile-token'],
    ]) {
      const { local } = await masqueUdp(lab.loopback, echo, [...proxyFlags(edge), ...flags]);
      await (await LocalSender.open(lab.loopback, local)).echo('hello');
    }
  });

  it('shows the status of every proxy, and what is wrong', async () => {
    const { code, stdout, stderr } = await plugin('status', '-A');
    expect(stdout, stderr).toMatch(new RegExp(`^default +edge +True +1/1 +${edge.authority} `, 'm'));
    expect(stdout).toMatch(/^default +edge-x +node-a +Ready +2 +2 +0$/m);
    expect(stdout).toMatch(/^other +secure-x +node-a +Ready +0 +0 +0$/m);
    expect(stdout).toMatch(/^other +broken-x +node-a +Unreachable /m);
    expect(stdout).toContain('other/broken: PortClash: see eve\\u001b[2J\\u202e\n');
    expect(stderr).toMatch(/^warning: cannot ask the pod other\/broken-x on node-a: .*connection refused\n$/);
    expect(code).toBe(0);
  });

  it('lists flows and priorities as tables, JSON and YAML, with identities as text', async () => {
    const [table, wide, json, yaml, leases] = await Promise.all([
      plugin('flows'),
      plugin('flows', 'edge', '-o', 'wide', '--context', 'local', '--kubeconfig', plane.kubeconfig),
      plugin('flows', '-o', 'json'),
      plugin('priorities', '--identity', 'alice', '-o', 'yaml'),
      plugin('leases'),
    ]);
    expect(table.stdout.split('\n').map((line) => line.split(/ +/).slice(3, 9))).toEqual([
      ['KIND', 'IDENTITY', 'TARGET', 'CONN-ID', 'SENT', 'RECEIVED'],
      ['udp', 'alice', textOf(echo), '<none>', '5', '5'],
      ['udp', 'eve\\u001b[2J\\u202e', textOf(echo), '<none>', '5', '5'],
      [],
    ]);
    expect(wide.stdout).toMatch(/CLIENT +HTTP .* POD\n/);
    expect(JSON.parse(json.stdout).items[1]).toMatchObject({
      identity: HOSTILE,
      proxy: 'edge',
      node: 'node-a',
    });
    expect(parse(yaml.stdout).items).toMatchObject([{ identity: 'alice', urgency: 1, datagramUrgency: 0 }]);
    expect(leases).toMatchObject({
      code: 0,
      stdout: '',
      stderr: 'No leases found in the namespace default.\n',
    });
  });

  it('lists what it can when a pod is away, and fails', async () => {
    const { code, stdout } = await plugin('flows', '-A', '-o', 'json');
    expect([code, JSON.parse(stdout).items.length]).toEqual([1, 2]);
  });

  it('writes a config with which the client needs nothing else', async () => {
    const { stdout } = await plugin('client-config', '--identity', 'alice');
    const args = ['udp', textOf(echo), '--config', '-', '--send', 'hello'];
    expect(await masque(lab.loopback, args, { input: Buffer.from(stdout) })).toMatchObject({
      code: 0,
      stdout: 'hello\n',
    });
  });

  it("tells its own --no-token from kubectl's --token", async () => {
    const flags = [
      '--token',
      plane.token,
      '--kubeconfig',
      plane.writeKubeconfig('stale', { token: 'stale' }),
    ];
    const { code, stdout } = await plugin('client-config', '--no-token', ...flags);
    expect([code, parse(stdout).proxies, parse(stdout).token]).toEqual([0, [edge.url], undefined]);
  });

  it("writes an Apple profile that Python's plistlib reads back, markup and all", async () => {
    const flags = ['--identity', 'markup', '--endpoint', 'relay.test', '--match-domain', HOSTILE];
    const { stdout, stderr } = await plugin('client-config', 'edge', '-o', 'apple', ...flags);
    const toJson =
      'import json,plistlib,sys; print(json.dumps(plistlib.loads(sys.stdin.buffer.read()), default=bytes.hex))';
    const url = 'https://relay.test/.well-known/masque/udp/{target_host}/{target_port}/';
    expect(JSON.parse(await lab.loopback.run('python3', ['-c', toJson], { input: stdout }))).toMatchObject({
      PayloadType: 'Configuration',
      PayloadContent: [
        {
          PayloadType: 'com.apple.relay.managed',
          Relays: [
            {
              HTTP3RelayURL: url,
              HTTP2RelayURL: url,
              AdditionalHTTPHeaderFields: { 'Proxy-Authorization': `Bearer ${MARKUP}` },
            },
          ],
          MatchDomains: ['eve\\u001b[2J\\u202e'],
        },
        {
          PayloadType: 'com.apple.security.root',
          PayloadContent: new X509Certificate(edge.ca).raw.toString('hex'),
        },
      ],
    });
    expect(stderr).toContain('add it to spec.hostnames');
  });

  it('writes the settings for browsers and programs, which test/proxy/web gives to real ones', async () => {
    const client: WebClient = {
      name: 'edge',
      endpoints: [new URL(edge.url)],
      matchDomains: [],
      credential: { identity: 'alice', token: edge.token },
    };
    const variables = await plugin('client-config', '-o', 'env', '--identity', 'alice');
    expect(variables.stdout).toBe(environment(client));
    expect(variables.stderr).toMatch(/add it to spec.hostnames.*\n.*must also trust the proxy's CA/);

    const pac = await plugin('client-config', '-o', 'pac', '--match-domain', '*.Bücher.test');
    expect(pac.stdout).toBe(pacFile({ ...client, matchDomains: ['xn--bcher-kva.test'] }));

    const file = lab.file('masque.xpi', '');
    const command = `${plane.kubectl.command[0]} masque client-config -o firefox --identity alice > ${file}`;
    await lab.loopback.sh(command, { env });
    expect(unzipSync(new Uint8Array(readFileSync(file)))).toEqual(unzipSync(firefoxExtension(client)));
  });

  it.concurrent.for<[string[], RegExp]>([
    [['client-config', '-o', 'pac', '--identity', 'alice'], /holds no credentials/],
    [['client-config', '-o', 'pac', '--match-domain', 'https://a.test/'], /is not a domain/],
    [['client-config', '-o', 'env', '--match-domain', 'a.test'], /use -o pac or -o firefox/],
    [['status', 'egde'], /no MasqueProxy "egde" in the namespace default.*edge/],
    [['status', '--context', 'locol'], /no context "locol".*local/],
    [['client-config'], /choose with --identity .*: alice, markup/],
    [['client-config', '--identity', 'hashed'], /only a hash of hashed's password/],
    [['client-config', '--identity', 'carol'], /only a hash of carol's password/],
    [['client-config', '-n', 'other'], /name one of .*: broken, secure/],
  ])('explains why %j fails', async ([args, message], { expect }) => {
    expect(await plugin(...args)).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(message),
    });
  });

  it('needs no more than the Role in the manual', async () => {
    const metadata = { name: 'viewer', namespace: 'default' };
    const role = (rules: object[]) => ({
      apiVersion: 'rbac.authorization.k8s.io/v1',
      kind: 'Role',
      metadata,
      rules,
    });
    const { rules } = parse(
      /```yaml\n([^`]*kind: Role[^`]*)```/.exec(readFileSync(`${CHECKOUT}/docs/kubectl.md`, 'utf8'))![1]!,
    );
    const own = rules.map((rule: any) =>
      rule.resourceNames ? { ...rule, resourceNames: ['edge-admin'] } : rule,
    );
    await plane.kubectl.apply(role(own.filter((rule: any) => !rule.resources.includes('pods/portforward'))));
    await plane.kubectl.run(
      'create',
      'rolebinding',
      'viewer',
      '--role=viewer',
      '--serviceaccount=default:default',
    );
    const token = (await plane.kubectl.run('create', 'token', 'default')).trim();
    const asViewer = () => plugin('flows', '--kubeconfig', plane.writeKubeconfig('viewer', { token }));

    expect(await asViewer()).toMatchObject({ code: 1, stderr: expect.stringContaining('pods/portforward') });
    await plane.kubectl.apply(role(own));
    expect(await asViewer()).toMatchObject({ code: 0, stdout: expect.stringContaining('alice') });

    // Only a user behind an HTTP or SOCKS proxy needs `get` on pods.
    const listOnly = (rule: any) => (rule.resources.includes('pods') ? { ...rule, verbs: ['list'] } : rule);
    await plane.kubectl.apply(role(own.map(listOnly)));
    expect(await asViewer()).toMatchObject({ code: 0, stdout: expect.stringContaining('alice') });
  });
});
