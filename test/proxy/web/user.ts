/**
 * A user who follows docs/clients.md. Their host has no route to the site, so whatever they get came through the
 * proxy. The recipes run as written; `kubectl` prints what the plugin's own code renders for this proxy.
 */
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import {
  environment,
  firefoxExtension,
  pacFile,
  type WebClient,
} from '../../../operator/kubectl/web-clients.js';
import {
  createAuthority,
  dnsServer,
  type Lab,
  type Process,
  PROXY,
  startProxy,
  TARGET,
  topology,
  waitFor,
} from '../../lab/index.js';
import { CHECKOUT } from '../../tools/command.js';
import { startSite } from './site.js';

const MANUAL = readFileSync(`${CHECKOUT}/docs/clients.md`, 'utf8');
const PROXY_NAME = 'proxy.example.com';
const PORT = 4443;
/** A URL or a shell would misread it, unless it is escaped. */
const TOKEN = "t0ken/+=:@'$(x)#-0123456789abcdef";

/** The shell blocks under a heading of the manual. */
export function recipes(heading: string): string[] {
  const section = MANUAL.split(/^### /m).find((text) => text.startsWith(`${heading}\n`));
  if (!section) throw new Error(`docs/clients.md has no section "${heading}"`);
  return [...section.matchAll(/^```sh\n(.*?)^```$/gms)].map(([, script]) => script!);
}

export type User = Awaited<ReturnType<typeof startUser>>;

/** `endpoints` are what `client-config` finds in the proxy's status. */
export async function startUser(lab: Lab, endpoints = [`${PROXY_NAME}:${PORT}`]) {
  const net = await topology(lab);
  const [site, authority] = await Promise.all([startSite(net.target), createAuthority()]);
  const dns = await dnsServer(net.proxy, '127.0.0.1', {
    'example.com': [TARGET.ipv4],
    '*.example.com': [TARGET.ipv4],
    'denied.test': ['10.0.0.1'],
  });
  const { cert, key } = await authority.issue({ names: [PROXY_NAME] });
  const proxy = await startProxy(net.proxy, {
    spec: { port: PORT, dns: { servers: [dns.server] }, accessLog: 'Full' },
    tokens: { default: TOKEN },
    secrets: { tls: { 'tls.crt': cert, 'tls.key': key } },
  });
  await net.client.overlay('/etc/hosts', `127.0.0.1 localhost\n${PROXY.ipv4} ${PROXY_NAME}\n`);
  await net.client.overlay('/etc/ssl/certs/ca-certificates.crt', site.ca);

  const [home, programs] = [lab.directory(), lab.directory()];
  /** Puts a shell script first on the user's PATH. */
  const install = (name: string, script: string) =>
    writeFileSync(`${programs}/${name}`, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  const [first, ...others] = endpoints.map((endpoint) => new URL(`https://${endpoint}`));
  const client: WebClient = {
    name: 'edge',
    endpoints: [first!, ...others],
    matchDomains: [],
    credential: { identity: 'default', token: TOKEN },
  };
  const outputs = {
    '-o env': environment(client),
    '-o firefox': Buffer.from(firefoxExtension(client)),
    '-o pac --match-domain example.com': pacFile({ ...client, matchDomains: ['example.com'] }),
  };
  const cases = Object.entries(outputs).map(
    ([flags, output]) =>
      `"masque client-config edge -n masque ${flags}") cat ${lab.file('output', output)};;`,
  );
  install('kubectl', `case "$*" in ${cases.join(' ')} *) echo "unknown: kubectl $*" >&2; exit 1;; esac`);
  writeFileSync(`${home}/ca.crt`, authority.cert);

  // A PID namespace ends a browser's many processes together. The machine's own proxies and CAs are left out.
  const variables = [`HOME=${home}`, `PATH=${programs}:/usr/bin:/bin`, `TOKEN=${TOKEN}`];
  const shell = ['--pid', '--kill-child', '--mount-proc', 'env', '-i', ...variables, 'sh', '-ec'];
  return {
    net,
    site,
    proxy,
    install,
    login: { username: 'default', password: TOKEN },
    run: (script: string): Promise<string> => net.client.run('unshare', [...shell, script], { cwd: home }),
    start: (script: string): Process => net.client.spawn('unshare', [...shell, script], { cwd: home }),

    /** A browser has its own list of public CAs, so the site's goes in the certificate database under `folder`. */
    async trustSite(folder: string): Promise<void> {
      mkdirSync(`${home}/${folder}`, { recursive: true });
      const flags = ['-A', '-d', `sql:${home}/${folder}`, '-n', 'site', '-t', 'C,,', '-a'];
      await net.client.run('certutil', flags, { input: site.ca });
    },

    /** Waits until the proxy has carried a tunnel like this one, which may be open or closed. */
    carried: (like: { kind: string; httpVersion: string; target: string }) =>
      waitFor(`a tunnel like ${JSON.stringify(like)}`, async () =>
        [...(await proxy.admin.items('tunnels')), ...proxy.logs.filter(({ msg }) => msg === 'tunnel')].find(
          (tunnel) =>
            Object.entries({ identity: 'default', ...like }).every(([name, value]) => tunnel[name] === value),
        ),
      ),
  };
}
