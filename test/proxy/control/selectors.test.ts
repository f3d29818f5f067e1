import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { dnsServer, MASQUE, testLab } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { ipStage, openTunnel } from '../ip/ip-stage.js';
import { loopbackStage } from '../stage.js';
import { ask, bearer, expectEcho, logged, reconfigure } from './ask.js';

const tokens = { 'eve.contractor': 'a-token-for-eve-the-contractor', bob: 'a-token-for-the-bystander' };
const LOOPBACK = { action: 'Allow' as const, cidrs: ['127.0.0.1'] };

describe.runIf(canRun('selectors', 'go'))('selectors', () => {
  it('deny a domain and a family of identities', async () => {
    const lab = testLab();
    const dns = await dnsServer(lab.loopback, '127.0.0.1', {
      'a.example.test': ['127.0.0.1'],
      'b.test': ['127.0.0.1'],
    });
    const deny = { action: 'Deny' as const };
    const targets = [
      { ...deny, hosts: ['.example.test'] },
      { ...deny, identities: ['*.contractor'] },
      LOOPBACK,
    ];
    const { connect, echo } = await loopbackStage(lab, {
      tokens,
      spec: { targets, dns: { servers: [dns.server], searches: [] } },
    });
    const connection = await connect();
    expect(await ask(connection, { address: 'a.example.test', port: echo.port })).toMatch(/^403/);
    expect(await ask(connection, echo, bearer(tokens['eve.contractor']))).toMatch(/^403/);
    await expectEcho(await connection.udp({ address: 'b.test', port: echo.port }));
  });

  it('admit nobody once the last name is deleted, and warn in the log and in --dry-run', async () => {
    const lab = testLab();
    const targets = (identities: string[] | null) => [
      { ...LOOPBACK, identities: ['bob'] },
      { ...LOOPBACK, identities },
    ];
    const { proxy, connect, udp, echo } = await loopbackStage(lab, {
      tokens,
      spec: { targets: targets(['alice']) },
    });
    const [bystander, own] = [await udp(bearer(tokens.bob)), await udp()];
    await reconfigure(proxy, { spec: { targets: targets(null) } });
    expect(await ask(await connect(), echo, bearer(tokens['eve.contractor']))).toMatch(/^403/);
    await own.ended();
    await expectEcho(bystander);

    const warning = /manifests.yaml:\d+: spec.targets\[1\].identities: is empty, so the rule matches nothing/;
    const line = await logged(proxy, { msg: 'the configuration may not mean what was intended' });
    expect(line).toMatchObject({ level: 'warn', reason: expect.stringMatching(warning) });
    const dryRun = await lab.loopback.attempt(process.execPath, [
      MASQUE,
      'serve',
      '--dry-run',
      '-f',
      proxy.manifestFile,
    ]);
    expect(dryRun).toMatchObject({ code: 0, stderr: expect.stringMatching(warning) });
  });
});

describe.runIf(canRun("the cluster's ranges", 'root', 'go'))("the cluster's ranges", () => {
  it("are left out of a tunnel's routes once the operator has named them", async () => {
    const { proxy, net } = await ipStage(testLab());
    const routes = async () => JSON.stringify((await openTunnel(net.client, proxy)).routes);
    expect(await routes()).toMatch(/34\.118\.223\.255.*34\.118\.240\.0/);
    const annotated = readFileSync(proxy.manifestFile, 'utf8').replace(
      '  name: lab\n',
      '  name: lab\n  annotations: {masque-operator.dev/cluster-cidrs: 11.8.0.0/14}\n',
    );
    await reconfigure(proxy, annotated);
    expect(await routes()).toMatch(/11\.7\.255\.255.*11\.12\.0\.0/);
  });
});
