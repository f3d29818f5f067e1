/** Chromium, told nothing but the proxy's name, takes its routes from the PvD. */
import fs from 'node:fs';
import http from 'node:http';
import { expect, it } from 'vitest';
import { PROXY, startProxy, TARGET, testLab, topology, waitFor } from '../../lab/vitest.js';
import { BROWSER_PACKAGES } from '../../peers/browser.js';
import { CHROMIUM_FLAGS, driveChromium } from '../../peers/chromium.js';
import { debianPackages } from '../../tools/debian.js';
import { canRun } from '../../tools/guard.js';

it.runIf(canRun("Chromium's PvD", 'root', 'apt-get'))(
  'Chromium sends the names of spec.pvd.domains through the proxy, and no others',
  async () => {
    await debianPackages(...BROWSER_PACKAGES);
    const lab = testLab();
    const net = await topology(lab);
    const proxy = await startProxy(net.proxy, {
      spec: { port: 443, pvd: { enabled: true, domains: ['*.corp.test'] } },
      pools: { clients: { cidrs: ['10.77.0.0/24'] } },
    });
    await net.proxy.overlay('/etc/hosts', `${TARGET.ipv4} www.corp.test www.other.test\n`);
    await net.client.overlay('/etc/hosts', `${PROXY.ipv4} proxy.test\n`);
    const origin = http.createServer((request, response) => response.end(`this is ${request.headers.host}`));
    (await net.target.listen(TARGET.ipv4, 80)).on('connection', (socket) =>
      origin.emit('connection', socket),
    );

    // Chromium takes its policy ProxyProvisioningDomains only from cloud management. This is the preference that it sets.
    const home = lab.directory();
    const preferences = { proxy_provisioning_domains: [{ pvd_id: 'proxy.test' }] };
    for (const folder of ['chromium/Default', '.pki/nssdb'])
      fs.mkdirSync(`${home}/${folder}`, { recursive: true });
    fs.writeFileSync(`${home}/chromium/Default/Preferences`, JSON.stringify(preferences));
    await net.client.run('certutil', [
      '-d',
      `sql:${home}/.pki/nssdb`,
      '-A',
      '-t',
      'C,,',
      '-n',
      'lab',
      '-i',
      proxy.caFile,
    ]);
    const flags = [...CHROMIUM_FLAGS, '--enable-features=EnableDynamicRouteFetching'];
    const started = net.client.spawn('chromium', flags, { cwd: home, env: { HOME: home } });
    const browser = await driveChromium(net.client, started, { username: 'alice', password: proxy.token });

    await proxy.waitForMetric('masque_pvd_answers_total');
    const page = await waitFor('Chromium to apply the PvD', () => browser.visit('http://www.corp.test/'));
    expect(page).toBe('this is www.corp.test');
    await expect(browser.visit('http://www.other.test/')).rejects.toThrow(/ERR_(NAME|INTERNET)/);

    const document = await net.client.run('curl', [
      '-sSf',
      '--noproxy',
      '*',
      '--cacert',
      proxy.caFile,
      'https://proxy.test/.well-known/pvd',
    ]);
    expect(JSON.parse(document).proxies.at(-1)).toMatchObject({
      protocol: 'connect-ip',
      proxy: 'https://proxy.test/.well-known/masque/ip/{target}/{ipproto}/',
    });
  },
  180_000,
);
