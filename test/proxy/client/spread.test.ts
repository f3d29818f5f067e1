import { expect, it } from 'vitest';
import { startProxy, testLab } from '../../lab/vitest.js';
import { masqueUdp } from './masque-client.js';

const TOKEN = 'a-token-that-both-proxies-know';

it('clients with one configuration file spread over its endpoints', async () => {
  const lab = testLab();
  const proxies = await Promise.all([1, 2].map(() => startProxy(lab.loopback, { tokens: { bob: TOKEN } })));
  const settings = {
    proxies: proxies.map(({ url }) => url),
    ca: proxies.map(({ ca }) => ca).join('\n'),
    token: TOKEN,
  };
  const config = lab.file('client.yaml', JSON.stringify(settings));
  const target = { address: '127.0.0.1', port: (await lab.loopback.udpSocket('127.0.0.1')).address().port };
  const used = new Set<string>();
  for (let clients = 0; used.size < 2; clients++) {
    expect(clients, 'clients before each proxy had one').toBeLessThan(30);
    const { program } = await masqueUdp(lab.loopback, target, ['--config', config]);
    for (const { admin, url } of proxies) if ((await admin.items('tunnels')).length > 0) used.add(url);
    await program.stop('SIGINT');
  }
});
