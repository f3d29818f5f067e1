import { beforeAll, expect, it } from 'vitest';
import { TARGET } from '../cluster/addresses.js';
import { createAuthority, udpTarget, waitFor, type Endpoint, type ProxyEndpoint } from '../lab/index.js';
import { masqueGoEcho, scriptedClient } from '../peers/index.js';
import { deployProxy, type DeployedProxy } from './deployed-proxy.js';
import { onCluster } from './shared-cluster.js';

const TAKES_EFFECT_MS = 5000;
const [ALICE, BOB, RENEWED] = ['alice', 'bob', 'renewed'].map((name) => name.padEnd(32, '0'));

onCluster('changes to a running proxy', (stage) => {
  const { cluster } = stage;
  let proxy: DeployedProxy;
  let echo: Endpoint;
  let incarnations: string[];
  let client: Partial<ProxyEndpoint> = { token: ALICE };

  async function newCertificate() {
    const authority = await createAuthority();
    const { cert, key } = await authority.issue({ names: cluster.nodes.map(({ ipv4 }) => ipv4) });
    return { 'tls.crt': cert, 'tls.key': key, 'ca.crt': authority.cert };
  }

  const endpoints = () => cluster.nodes.map((node) => ({ ...proxy.endpoint(node), ...client }));
  const echoThrough = (endpoint: ProxyEndpoint) => masqueGoEcho(stage.client, endpoint, echo, 'hello');

  /** Makes a change, and gives the time until every node serves a client with `credentials`. */
  async function timeToServe(credentials: Partial<ProxyEndpoint>, change: () => Promise<unknown>) {
    client = { ...client, ...credentials };
    for (const endpoint of endpoints()) await expect(echoThrough(endpoint)).rejects.toThrow();
    await change();
    const changed = Date.now();
    await Promise.all(endpoints().map((endpoint) => waitFor('the change', () => echoThrough(endpoint))));
    console.log(`The change took effect on both nodes in ${Date.now() - changed} ms.`);
    return Date.now() - changed;
  }

  beforeAll(async () => {
    echo = await udpTarget(stage.target, TARGET.ipv4);
    proxy = await deployProxy(stage, {
      namespace: 'changes',
      secrets: { tls: await newCertificate(), tokens: { alice: `${ALICE}\n`, bob: BOB! } },
      spec: { tls: { secretName: 'tls' }, auth: { tokens: { secretName: 'tokens' } } },
    });
    incarnations = await proxy.incarnations();
  });

  it("applies a changed token within 5 s, and closes the old token's tunnels alone", async () => {
    const scripted = await scriptedClient(stage.client);
    const open = async (token?: string) => (await scripted.connect({ ...endpoints()[0]!, token })).udp(echo);
    const [revoked, kept] = [await open(ALICE), await open(BOB)];

    const change = () => proxy.writeSecret('tokens', { alice: RENEWED!, bob: BOB! });
    expect(await timeToServe({ token: RENEWED }, change)).toBeLessThan(TAKES_EFFECT_MS);
    await revoked.ended();
    await expect(open(ALICE)).rejects.toThrow(/answered 40[17]/);
    expect(await kept.echo('still here')).toBe('still here');
  });

  it('applies a changed certificate within 5 s', async () => {
    const certificate = await newCertificate();
    const caFile = cluster.lab.file('ca.crt', certificate['ca.crt']);
    const change = () => proxy.writeSecret('tls', certificate);
    expect(await timeToServe({ caFile }, change)).toBeLessThan(TAKES_EFFECT_MS);
  });

  it('keeps the last good certificate when the Secret breaks, and says so until it is mended', async () => {
    const good = await proxy.secret('tls');
    await proxy.writeSecret('tls', { ...good, 'tls.key': 'not a key' });
    expect((await proxy.condition('Configured', 'SecretInvalid')).message).toContain('tls');
    for (const endpoint of endpoints()) expect((await echoThrough(endpoint)).reply).toBe('hello');

    await proxy.writeSecret('tls', good);
    await proxy.condition('Ready', 'Serving');
  });

  it('applies a changed target policy', async () => {
    await cluster.kubectl.patch(proxy.ref, { spec: { targets: [{ action: 'Deny' }] } });
    await proxy.condition('Ready', 'Serving');
    for (const endpoint of endpoints()) await expect(echoThrough(endpoint)).rejects.toThrow(/403/);
  });

  it('has restarted no pod for any of it', async () => {
    expect(await proxy.incarnations()).toEqual(incarnations);
  });
});
