/**
 * The plugin must call the server that kubectl calls, as the same user and by the same route. Each case runs
 * both, in a host with no route out, and compares what the servers saw, the port-forward included.
 */
import fs from 'node:fs';
import path from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { createAuthority, suiteLab, waitFor, type Host } from '../../lab/vitest.js';
import { CHECKOUT } from '../../tools/command.js';
import { canRun } from '../../tools/guard.js';
import { kubernetesPrograms } from '../../tools/kubernetes.js';
import { HTTP_PROXY, RecordingServers, SOCKS_PROXY, type Caller } from './recording-servers.js';

const PLUGIN = `${CHECKOUT}/dist/operator/kubectl/main.js`;
const [STAGING, PROD] = ['https://staging.test:6001', 'https://prod.test:6002'];
const [HTTP_PROXY_URL, SOCKS_PROXY_URL] = ['http://127.0.0.1:3128', 'socks5://127.0.0.1:1080'];

/** Its cluster, user and context all have this name. Its paths are relative to the file. */
function kubeconfig(name: string, { cluster = {}, user = { token: name } as object, context = {} } = {}) {
  const server = name === 'prod' ? PROD : STAGING;
  return {
    ...{ apiVersion: 'v1', kind: 'Config', 'current-context': name },
    clusters: [{ name, cluster: { server, 'certificate-authority': 'ca.crt', ...cluster } }],
    users: [{ name, user }],
    contexts: [{ name, context: { cluster: name, user: name, ...context } }],
  };
}

const exec = (kind: string) => ({
  exec: {
    ...{ apiVersion: 'client.authentication.k8s.io/v1', interactiveMode: 'Never', provideClusterInfo: true },
    ...{ command: './sign-in', args: [kind], env: [{ name: 'PREFIX', value: 'for-' }] },
  },
});

/** A credential plugin, which says on stderr each time that it runs. */
const SIGN_IN = `#!${process.execPath}
const read = (name) => require('fs').readFileSync(__dirname + '/' + name, 'utf8');
const { apiVersion, kind, spec } = JSON.parse(process.env.KUBERNETES_EXEC_INFO);
console.error('signing in');
const status = {
  token: { token: process.env.PREFIX + spec.cluster.server },
  certificate: { clientCertificateData: read('carol.crt'), clientKeyData: read('carol.key') },
}[process.argv[2]];
if (!status) process.exit(3);
console.log(JSON.stringify({ apiVersion, kind, status }));
`;

const KUBECONFIGS = {
  staging: kubeconfig('staging'),
  prod: kubeconfig('prod', { context: { namespace: 'live' } }),
  config: kubeconfig('home'),
  clash: kubeconfig('staging', { cluster: { server: PROD }, user: { token: 'clash' } }),
  pointer: { apiVersion: 'v1', kind: 'Config', 'current-context': 'prod' },
  certificate: kubeconfig('x', { user: { 'client-certificate': 'carol.crt', 'client-key': 'carol.key' } }),
  'token-file': kubeconfig('x', { user: { tokenFile: 'token' } }),
  as: kubeconfig('x', { user: { token: 'x', as: 'dave', 'as-groups': ['ops'] } }),
  'exec-token': kubeconfig('x', { user: exec('token') }),
  'exec-certificate': kubeconfig('x', { user: exec('certificate') }),
  'exec-failure': kubeconfig('x', { user: exec('failure') }),
  prefix: kubeconfig('x', { cluster: { server: `${STAGING}/k8s/clusters/c-1` } }),
  'http-proxy': kubeconfig('x', { cluster: { 'proxy-url': HTTP_PROXY_URL }, user: exec('token') }),
  'socks-proxy': kubeconfig('x', { cluster: { 'proxy-url': SOCKS_PROXY_URL } }),
  untrusted: kubeconfig('x', { cluster: { 'certificate-authority': undefined } }),
};

/** The words of a shell command: variables, and then flags. The working folder is ~, and `@` is ~/.kube/. */
const CASES: [words: string, expected: Partial<Caller>][] = [
  ['', { server: 'staging', authorization: 'Bearer home', namespace: 'default' }],
  ['KUBECONFIG=@staging:@prod', { server: 'staging', authorization: 'Bearer staging' }],
  ['KUBECONFIG=@missing::@empty:.kube/prod:@staging:@prod', { server: 'prod', namespace: 'live' }],
  ['KUBECONFIG=@staging:@clash', { server: 'staging', authorization: 'Bearer staging' }],
  ['KUBECONFIG=@pointer:@staging:@prod', { server: 'prod' }],
  ['KUBECONFIG=@staging:@prod --context prod -n other', { server: 'prod', namespace: 'other' }],
  ['KUBECONFIG=@staging --kubeconfig .kube/prod', { server: 'prod' }],
  ['KUBECONFIG=@staging:@prod --cluster prod', { server: 'prod', authorization: 'Bearer staging' }],
  ['KUBECONFIG=@staging:@prod --user prod', { server: 'staging', authorization: 'Bearer prod' }],
  ['KUBECONFIG=@certificate', { certificate: 'carol' }],
  ['KUBECONFIG=@token-file', { authorization: 'Bearer from-file' }],
  ['KUBECONFIG=@as', { impersonation: { 'impersonate-user': 'dave', 'impersonate-group': 'ops' } }],
  ['--as erin --as-group a --as-group b --as-uid 7', { impersonation: { 'impersonate-group': 'a, b' } }],
  ['KUBECONFIG=@exec-token', { authorization: `Bearer for-${STAGING}` }],
  ['KUBECONFIG=@exec-certificate', { certificate: 'carol' }],
  ['KUBECONFIG=@prefix', { prefix: '/k8s/clusters/c-1' }],
  [`KUBECONFIG=@empty -s ${PROD} --token t --certificate-authority @ca.crt`, { authorization: 'Bearer t' }],
  ['--server https://127.0.0.1:6002 --tls-server-name prod.test', { server: 'prod' }],
  ['KUBECONFIG=@untrusted --insecure-skip-tls-verify', { server: 'staging' }],
  ['--server 127.0.0.1:8001', { server: 'plain', authorization: undefined }],
  ['KUBECONFIG=@http-proxy', { from: HTTP_PROXY }],
  ['KUBECONFIG=@socks-proxy', { from: SOCKS_PROXY }],
  [`--proxy-url ${HTTP_PROXY_URL}`, { from: HTTP_PROXY }],
  [`HTTPS_PROXY=${HTTP_PROXY_URL} NO_PROXY=prod.test,aging.test`, { from: HTTP_PROXY }],
  [`https_proxy=${HTTP_PROXY_URL} no_proxy=.test`, { from: '127.0.0.1' }],
];

describe.runIf(canRun('kubectl masque beside kubectl', 'root', 'go'))('kubectl masque beside kubectl', () => {
  const lab = suiteLab();
  let host: Host;
  let servers: RecordingServers;
  let home: string;
  let kubectl: string;

  beforeAll(async () => {
    kubectl = `${await kubernetesPrograms()}/kubectl`;
    const isolated = await lab.host('user');
    await isolated.overlay('/etc/hosts', '127.0.0.1 localhost staging.test prod.test\n');
    [host, home, servers] = [isolated, lab.directory(), await RecordingServers.start(isolated)];

    const authority = await createAuthority();
    const certificate = {
      ca: authority.cert,
      ...(await authority.issue({ names: ['staging.test', 'prod.test'] })),
    };
    await servers.apiServer('staging', 6001, certificate);
    await servers.apiServer('prod', 6002, certificate);
    await servers.apiServer('plain', 8001);
    await servers.httpProxy(3128);
    await servers.socksProxy(1080);

    const carol = await authority.issue({ commonName: 'carol' });
    const files = {
      ...KUBECONFIGS,
      ...{ 'ca.crt': authority.cert, 'carol.crt': carol.cert, 'carol.key': carol.key, 'sign-in': SIGN_IN },
      ...{ empty: '', token: 'from-file', namespace: 'of-the-pod', broken: 'users: [{token: hush-hush\n' },
    };
    for (const folder of ['.kube', 'bin', 'tmp']) fs.mkdirSync(`${home}/${folder}`);
    for (const [name, contents] of Object.entries(files)) {
      const text = typeof contents === 'string' ? contents : JSON.stringify(contents);
      fs.writeFileSync(`${home}/.kube/${name}`, text, { mode: 0o700 });
    }
    fs.symlinkSync(PLUGIN, `${home}/bin/kubectl-masque`);
  });

  /** The arguments of `env`, so that none of the machine's own variables reaches the command. */
  function commandLine(command: string[], words: string): string[] {
    const all = words.replaceAll('@', `${home}/.kube/`).split(' ').filter(Boolean);
    const isVariable = (word: string) => /^\w+=/.test(word);
    const PATH = [`${home}/bin`, path.dirname(kubectl), path.dirname(process.execPath)].join(':');
    const variables = [`HOME=${home}`, `TMPDIR=${home}/tmp`, `PATH=${PATH}`, ...all.filter(isVariable)];
    return ['-i', '-C', home, ...variables, ...command, ...all.filter((word) => !isVariable(word))];
  }

  async function observe(command: string[], words: string) {
    servers.callers.length = 0;
    const outcome = await host.attempt('env', commandLine(command, words));
    return { ...outcome, callers: servers.callers.splice(0) };
  }

  const plugin = (words: string) => observe([kubectl, 'masque', 'leases', '-o', 'json'], words);

  async function expectSameCaller(words: string, expected: Partial<Caller>): Promise<void> {
    const oracle = await observe([kubectl, 'get', 'pods', '-o', 'name'], words);
    expect(oracle, oracle.stderr).toMatchObject({ code: 0, callers: [expected] });
    const { code, stderr, callers } = await plugin(words);
    expect([code, stderr.replaceAll('signing in\n', '')]).toEqual([0, '']);
    // The proxies, the pods, the admin token and the port-forward.
    expect(callers.length).toBeGreaterThanOrEqual(4);
    for (const caller of callers) expect(caller).toEqual(oracle.callers[0]);
  }

  it.each(CASES)('calls as kubectl does with [%s]', expectSameCaller);

  it("uses a pod's service account and namespace as kubectl does", async () => {
    const account = '/var/run/secrets/kubernetes.io/serviceaccount';
    await host.sh(`mount -t tmpfs none /var/run; mkdir -p ${account}; cp -r ${home}/.kube/* ${account}`);
    const pod = 'KUBERNETES_SERVICE_HOST=prod.test KUBERNETES_SERVICE_PORT=6002';
    const namespace = 'of-the-pod';
    await expectSameCaller(`${pod} KUBECONFIG=@missing`, {
      server: 'prod',
      authorization: 'Bearer from-file',
      namespace,
    });
    await expectSameCaller(`${pod} KUBECONFIG=@staging`, { server: 'staging', namespace });

    // The image has no kubectl. The plugin then does what it can be sure of, and refuses the rest.
    const alone = (words: string) =>
      observe([process.execPath, PLUGIN, 'leases'], `${pod} PATH=@ HOME=@ ${words}`);
    const caller = expect.objectContaining({ server: 'prod', authorization: 'Bearer from-file', namespace });
    expect(await alone('')).toMatchObject({ code: 0, callers: Array(4).fill(caller) });
    for (const words of ['KUBECONFIG=@staging', '--as dave', `HTTPS_PROXY=${HTTP_PROXY_URL}`]) {
      expect(await alone(words)).toMatchObject({ code: 1, callers: [] });
    }
  });

  it('runs a credential plugin once, and shows what it says', async () => {
    expect(await plugin('KUBECONFIG=@exec-token')).toMatchObject({ code: 0, stderr: 'signing in\n' });
  });

  it.each([
    ['--kubeconfig @missing', /kubeconfig .*missing does not exist/],
    ['KUBECONFIG=@staging:@broken', /error loading config file ".*broken"/],
    ['KUBECONFIG=@missing', /no cluster is chosen/],
    ['--user hone', /no user "hone".*home/],
    ['--client-certificate @missing --client-key @missing', /unable to read client-cert/],
    ['KUBECONFIG=@untrusted', /cannot reach the API server at .*unknown authority/],
    ['KUBECONFIG=@exec-failure', /sign-in failed with exit code 3/],
    ['--request-timeout soon', /Write a duration/],
  ])('calls no one and fails, as kubectl does, with [%s]', async (words, message) => {
    expect(await observe([kubectl, 'get', 'pods'], words)).toMatchObject({ code: 1, callers: [] });
    const outcome = await plugin(words);
    expect(outcome).toMatchObject({
      code: 1,
      callers: [],
      stdout: '',
      stderr: expect.stringMatching(message),
    });
    expect(outcome.stderr).not.toContain('hush-hush');
  });

  it('gives up on a silent server after --request-timeout', async () => {
    expect((await plugin('-n silent --request-timeout 0.2s')).stderr).toContain('did not answer in 200 ms');
  });

  it('says so when there is no kubectl', async () => {
    const { stderr } = await observe([process.execPath, PLUGIN, 'status'], 'PATH=@');
    expect(stderr).toBe('error: cannot run kubectl: install it, or add its folder to PATH\n');
  });

  it.each(['SIGTERM', 'SIGKILL'] as const)('keeps its kubectl private, and ends it on %s', async (signal) => {
    servers.callers.length = 0;
    const waiting = host.spawn(
      'env',
      commandLine([kubectl, 'masque', 'status'], '-n silent --request-timeout 0'),
    );
    await waitFor('the first request', () => servers.callers.length > 0);
    const folders = fs.readdirSync(`${home}/tmp`);
    expect(folders.map((name) => fs.statSync(`${home}/tmp/${name}`).mode & 0o777)).toEqual([0o700]);
    const isServing = async () => (await host.run('cat', ['/proc/net/unix'])).includes(folders[0]!);
    expect(await isServing()).toBe(true);

    await waiting.stop(signal);
    await waitFor('kubectl to exit', async () => !(await isServing()));
    if (signal === 'SIGTERM') expect(fs.readdirSync(`${home}/tmp`)).toEqual([]);
  });
});
