import { beforeAll, expect, it } from 'vitest';
import { API_VERSION } from '../../crds/fields.js';
import { secretName } from '../../crds/names.js';
import { RELEASE } from '../cluster/cluster.js';
import { attempt } from '../tools/command.js';
import { DeployedProxy } from './deployed-proxy.js';
import { IN_SYSTEM } from './operator-pods.js';
import { onCluster } from './shared-cluster.js';

const NEIGHBOURS_TOKEN = 'the-token-of-another-namespace-0000';

onCluster('what a proxy and its author can reach', (stage) => {
  const { cluster } = stage;
  let proxy: DeployedProxy;

  const as = (user: string, args: string[], input?: string) =>
    attempt([...cluster.kubectl.command, `--as=${user}`, '-n', proxy.namespace, ...args], { input });
  const applyAsAuthor = (spec: object, metadata?: object) => {
    const manifest = {
      apiVersion: API_VERSION,
      kind: 'MasqueProxy',
      metadata: { name: 'second', ...metadata },
      spec,
    };
    return as('author', ['apply', '--filename=-'], JSON.stringify(manifest));
  };
  const second = () => new DeployedProxy(stage, { namespace: 'isolation', name: 'second' });

  beforeAll(async () => {
    const pools = { isolation: { cidrs: ['10.80.0.0/24'] } };
    proxy = new DeployedProxy(stage, { namespace: 'isolation', pools, podSecurity: 'baseline' });
    cluster.lab.defer(() => Promise.all([second().remove(), proxy.remove()]));
    await proxy.apply();
    const inNamespace = ['-n', proxy.namespace];
    await cluster.kubectl.run(
      'create',
      'role',
      'author',
      '--verb=*',
      '--resource=masqueproxies',
      ...inNamespace,
    );
    await cluster.kubectl.run(
      'create',
      'rolebinding',
      'author',
      '--role=author',
      '--user=author',
      ...inNamespace,
    );
  });

  it('reports pods that Pod Security rejects, and runs them once the namespace allows it', async () => {
    expect((await proxy.condition('RolledOut', 'PodRejected')).message).toContain('privileged');
    await cluster.kubectl.run(
      'label',
      'namespace',
      proxy.namespace,
      '--overwrite',
      'pod-security.kubernetes.io/enforce=privileged',
    );
    await proxy.ready();
  });

  it("gives the proxy's service account no write and no Secret, and its pod no token", async () => {
    const [pod] = await proxy.pods();
    const account = `system:serviceaccount:${proxy.namespace}:${pod.spec.serviceAccountName}`;
    const rights = (await as(account, ['auth', 'can-i', '--list', '--no-headers'])).stdout.trim().split('\n');
    // Every account may ask who it is and what it may do, and read discovery and public trust anchors.
    const beyondEveryones = rights.filter((line) => !/^(selfsubject|clustertrustbundles| )/.test(line));
    expect(beyondEveryones).toEqual([]);
    for (const args of [
      ['get', 'secret', secretName(proxy.name, 'config')],
      ['get', 'secrets', '--all-namespaces'],
      ['annotate', 'pod', pod.metadata.name, 'a=b'],
      ['delete', 'addressblocks', '--all'],
    ]) {
      expect((await as(account, args)).stderr).toContain('Forbidden');
    }
    const mounts = await cluster.kubectl.run(
      'exec',
      '-n',
      proxy.namespace,
      pod.metadata.name,
      '--',
      'cat',
      '/proc/mounts',
    );
    expect(mounts).toContain('/etc/masque/config');
    expect(mounts).not.toContain('serviceaccount');
  });

  it('runs the proxy with NET_ADMIN as its only capability', async () => {
    const [pod] = await proxy.pods();
    const status = await cluster.kubectl.run(
      'exec',
      '-n',
      proxy.namespace,
      pod.metadata.name,
      '--',
      'cat',
      '/proc/1/status',
    );
    expect(status).toMatch(/^CapBnd:\s0+1000$/m);
    expect(status).toMatch(/^NoNewPrivs:\s1$/m);
  });

  it.each([
    'image',
    'command',
    'args',
    'env',
    'volumes',
    'securityContext',
    'serviceAccountName',
    'template',
  ])('gives an author no field %s', async (field) => {
    expect((await applyAsAuthor({ [field]: 'anything' })).stderr).toContain(`unknown field "spec.${field}"`);
  });

  it("lets an author name no other namespace's Secret", async () => {
    await cluster.kubectl.run(
      'create',
      'secret',
      'generic',
      'theirs',
      `--from-literal=token=${NEIGHBOURS_TOKEN}`,
      ...IN_SYSTEM,
    );
    for (const tokens of [
      { secretName: 'masque-system/theirs' },
      { secretName: 'theirs', namespace: 'masque-system' },
    ]) {
      expect((await applyAsAuthor({ auth: { tokens } })).stderr).toContain('spec.auth.tokens');
    }
    const spec = {
      auth: { tokens: { secretName: 'theirs' } },
      admin: { tokenSecretName: `${RELEASE}-admin` },
    };
    expect((await applyAsAuthor(spec)).status).toBe(0);
    await second().condition('Configured', 'SecretMissing');
    const secrets = await cluster.kubectl.list('secrets', '-n', proxy.namespace);
    const contents = secrets.flatMap(({ data }) => Object.values<string>(data).map(atob)).join();
    for (const form of [NEIGHBOURS_TOKEN, btoa(NEIGHBOURS_TOKEN)]) expect(contents).not.toContain(form);
    await second().remove();
  });

  it("copies nothing of an author's labels and annotations to the pods, and reports a clash of ports", async () => {
    const marked = { 'example.com/inject': 'sidecar' };
    expect((await applyAsAuthor({ port: 4443 }, { labels: marked, annotations: marked })).status).toBe(0);
    expect((await second().condition('RolledOut', 'PortClash')).message).toContain('4443');
    const workloads = await cluster.kubectl.list('daemonsets', '-n', proxy.namespace);
    expect(JSON.stringify(workloads.map(({ spec }) => spec.template))).not.toContain('sidecar');
    await proxy.condition('Ready', 'Serving');
  });
});
