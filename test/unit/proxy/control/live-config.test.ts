import { X509Certificate } from 'node:crypto';
import fs from 'node:fs';
import { pino } from 'pino';
import { describe, expect, it, onTestFinished } from 'vitest';
import { stringify } from 'yaml';
import { issueAuthority } from '../../../../dataplane/contract/keys/certificates.js';
import {
  type ConfigOptions,
  LiveConfig,
  type Settings,
} from '../../../../dataplane/proxy/control/config/live-config.js';
import { testLab, waitFor } from '../../../lab/vitest.js';

const proxy = (spec: object) =>
  stringify({
    apiVersion: 'masque-operator.dev/v1alpha1',
    kind: 'MasqueProxy',
    metadata: { name: 'p' },
    spec,
  });

async function follow(options: Pick<ConfigOptions, 'filename'> & Partial<ConfigOptions>) {
  const defaults = { bind: '127.0.0.1', stateDir: testLab().directory() };
  const live = await LiveConfig.load({ ...defaults, ...options }, pino({ level: 'silent' }));
  const applied: Settings[] = [];
  live.follow(async (settings) => void applied.push(settings));
  onTestFinished(() => live.close());
  return { live, next: () => waitFor('an update', () => applied.shift()), applied };
}

/** As the kubelet does: writes a new folder, then renames a link to it over `..data`. */
function project(volume: string, files: Record<string, string>) {
  const folder = fs.mkdtempSync(`${volume}/..version`);
  for (const [name, text] of Object.entries(files)) fs.writeFileSync(`${folder}/${name}`, text);
  fs.symlinkSync(folder, `${volume}/..next`);
  fs.renameSync(`${volume}/..next`, `${volume}/..data`);
  for (const name of Object.keys(files).filter((name) => !fs.existsSync(`${volume}/${name}`))) {
    fs.symlinkSync(`..data/${name}`, `${volume}/${name}`);
  }
}

describe('off a cluster', () => {
  it('keeps the running configuration through a bad update and a missing file', async () => {
    const file = testLab().file('m.yaml', proxy({ drainTimeout: '1s' }));
    const { live, next, applied } = await follow({ filename: [file] });
    fs.writeFileSync(file, proxy({ drainTimout: '2s' }));
    expect(await waitFor('the error', () => live.error)).toMatch(/m.yaml:6: spec.drainTimout: unknown field/);
    fs.rmSync(file);
    await waitFor('the next error', () => live.error?.includes('no such file'));
    expect([applied, live.settings.config.spec.drainTimeout]).toEqual([[], '1s']);

    fs.writeFileSync(file, proxy({ drainTimeout: '3s', port: 1234 }));
    expect((await next()).config.spec).toMatchObject({ drainTimeout: '3s', port: 443 });
    expect(live.error).toBeUndefined();
  });

  it('generates credentials once, for the user alone, and follows the host names', async () => {
    const [stateDir, file] = [testLab().directory(), testLab().file('m.yaml', proxy({}))];
    const { live, next } = await follow({ filename: [file], stateDir });
    const { config } = live.settings;
    const { caFile, tokenFile, adminTokenFile } = live.generated;
    expect(config.tokens).toEqual(new Map([['default', fs.readFileSync(tokenFile!, 'utf8').trim()]]));
    expect(config.adminToken).toBe(fs.readFileSync(adminTokenFile!, 'utf8').trim());
    const readable = fs
      .readdirSync(stateDir)
      .filter((name) => fs.statSync(`${stateDir}/${name}`).mode & 0o077);
    expect(readable).toEqual(['ca.crt']);
    const ca = new X509Certificate(fs.readFileSync(caFile!));
    expect((await follow({ filename: [file], stateDir })).live.settings.config).toEqual(config);

    fs.writeFileSync(file, proxy({ hostnames: ['proxy.test'] }));
    const renewed = new X509Certificate((await next()).config.tls.cert);
    expect([renewed.checkHost('proxy.test'), renewed.verify(ca.publicKey)]).toEqual(['proxy.test', true]);
  });
});

it("follows a pod's volumes as the kubelet swaps them", async () => {
  const { cert, key } = await issueAuthority('pod');
  const manifests = (token: string) => {
    const stringData = { 'tls.crt': cert, 'tls.key': key, token };
    const spec = { tls: { secretName: 's' }, admin: { tokenSecretName: 's' }, auth: { anonymous: true } };
    const secret = stringify({ apiVersion: 'v1', kind: 'Secret', metadata: { name: 's' }, stringData });
    return { 'm.yaml': `${proxy(spec)}---\n${secret}` };
  };
  const [config, downward] = [testLab().directory(), testLab().directory()];
  project(config, manifests('one'));
  project(downward, { 'a.json': '' });
  const { live, next } = await follow({ filename: [`${config}/m.yaml`], assignment: `${downward}/a.json` });
  expect(live.settings.assignment.blocks).toEqual([]);

  const blocks = [{ id: 'u', cidr: '10.77.0.0/26', pool: 'p', egress: 'Routed', draining: false }];
  const assignment = { revision: 7, blocks, clientCidrs: ['10.77.0.0/16'], clusterCidrs: ['2600:1::/56'] };
  project(downward, { 'a.json': JSON.stringify(assignment) });
  expect((await next()).assignment).toEqual(assignment);

  project(downward, { 'a.json': '{"revision": 8}' });
  project(config, manifests('two'));
  expect(await next()).toMatchObject({ config: { adminToken: 'two' }, assignment });
});
