/** What the API server makes of rules, on the current Kubernetes and on the oldest that the chart admits. */
import fs from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { API_VERSION } from '../../crds/fields.js';
import { masqueProxySpec } from '../../crds/masque-proxy.js';
import type { MasqueProxy } from '../../crds/objects.js';
import { trimResource } from '../../operator/kube/trimmed.js';
import { ControlPlane } from '../cluster/control-plane.js';
import { waitFor } from '../lab/wait.js';
import { CHECKOUT, run } from '../tools/command.js';
import { helmProgram } from '../tools/kubernetes.js';
import { OLDEST_KUBERNETES, oldestApiServer } from '../tools/oldest-kubernetes.js';
import { hasApiServer } from './bed/vitest.js';

const DROPPED = /would lose a selector/;
const FULL = {
  identities: ['ann'],
  cidrs: ['10.0.0.0/8'],
  hosts: ['a.test'],
  ports: [53],
  protocols: ['UDP'],
};
const range = <T>(length: number, item: (index: number) => T): T[] =>
  Array.from({ length }, (_, i) => item(i));

describe.runIf(hasApiServer).each(['oldest', 'current'])('on the %s Kubernetes', (release) => {
  let plane: ControlPlane;
  let count = 0;
  const installCrds = async () => {
    await plane.kubectl.run(
      'apply',
      '--server-side',
      '--force-conflicts',
      '-f',
      `${CHECKOUT}/crds/manifests`,
    );
    await plane.kubectl.run('wait', '--for=condition=Established', 'crd', '--all', '--timeout=90s');
  };
  beforeAll(async () => {
    plane = await ControlPlane.start(release === 'oldest' ? { apiServer: await oldestApiServer() } : {});
    await installCrds();
  });
  afterAll(() => plane?.stop());

  const manifest = (name: string, spec: object, kind = 'MasqueProxy') =>
    JSON.stringify({ apiVersion: API_VERSION, kind, metadata: { name }, spec });
  const kubectl = (input: string, ...args: string[]) =>
    run([...plane.kubectl.command, ...args, '-f', '-'], { input });
  const attempt = (spec: object) => kubectl(manifest('trial', spec), 'create', '--dry-run=server');
  /** As the operator reads it. */
  const specOf = async (name: string) =>
    masqueProxySpec.parse(trimResource<MasqueProxy>(await plane.kubectl.get('masqueproxy', name)).spec);

  async function helm(name: string, spec: object, ...flags: string[]): Promise<string> {
    const chart = `${plane.folder}/${name}`;
    fs.mkdirSync(`${chart}/templates`, { recursive: true });
    fs.writeFileSync(`${chart}/Chart.yaml`, stringify({ apiVersion: 'v2', name, version: '1.0.0' }));
    fs.writeFileSync(
      `${chart}/templates/proxy.yaml`,
      stringify(JSON.parse(manifest(name, spec)), { nullStr: '' }),
    );
    return run([
      await helmProgram(),
      '--kubeconfig',
      plane.kubeconfig,
      'upgrade',
      '--install',
      name,
      chart,
      ...flags,
    ]);
  }

  const WAYS: Record<string, (name: string, spec: object) => Promise<string>> = {
    'kubectl apply': (name, spec) => kubectl(manifest(name, spec), 'apply'),
    'kubectl apply --server-side': (name, spec) => kubectl(manifest(name, spec), 'apply', '--server-side'),
    Helm: (name, spec) => helm(name, spec),
    'Helm with merge patches': (name, spec) => helm(name, spec, '--server-side=false'),
  };
  const PATCHES: typeof WAYS = {
    'a merge patch': (name, spec) => plane.kubectl.patch(['masqueproxy', name], { spec }),
    'a JSON patch': (name, spec) =>
      plane.kubectl.run(
        'patch',
        'masqueproxy',
        name,
        '--type=json',
        '-p',
        JSON.stringify([{ op: 'replace', path: '/spec', value: spec }]),
      ),
  };

  test('the CRDs and the examples are accepted', async () => {
    const { gitVersion } = JSON.parse(await plane.kubectl.run('get', '--raw=/version'));
    expect(gitVersion.startsWith(`v${OLDEST_KUBERNETES}.`)).toBe(release === 'oldest');
    await plane.kubectl.run('create', 'namespace', 'masque');
    const applied = await plane.kubectl.run('apply', '-f', `${CHECKOUT}/crds/examples`);
    expect(applied.match(/^masqueproxy/gm)).toHaveLength(
      fs.readdirSync(`${CHECKOUT}/crds/examples`).filter((name) => name.endsWith('.yaml')).length,
    );
  });

  test('the chart is accepted', async () => {
    const chart = `${CHECKOUT}/charts/masque-operator`;
    const rendered = await run([
      await helmProgram(),
      'template',
      chart,
      '--namespace=default',
      `--kube-version=${OLDEST_KUBERNETES}.0`,
      '--skip-tests',
    ]);
    expect(
      await kubectl(rendered, 'apply', '--server-side', '--force-conflicts', '--dry-run=server'),
    ).toContain('deployment.apps/');
  });

  test.for(Object.entries({ ...WAYS, ...PATCHES }))(
    'emptying a selector by %s widens no Allow',
    async ([way, change]) => {
      const name = `emptied-${count++}`;
      const targets = (selector: object) => ({
        targets: [
          { action: 'Deny', ports: [25] },
          { action: 'Allow', ...selector },
        ],
      });
      const create = WAYS[way] ?? WAYS['kubectl apply --server-side']!;
      await create(name, targets(FULL));
      const emptied = way === 'kubectl apply' ? Object.keys(FULL) : ['identities'];
      const edits = [
        ...emptied.map((field) => ({ [field]: null })),
        { identities: null, ports: [54] },
        { identities: [] },
      ];
      for (const edit of edits) {
        const refusal = await change(name, targets({ ...FULL, ...edit })).then(() => undefined, String);
        const [field] = Object.keys(edit);
        if (refusal)
          expect([refusal, edit]).toEqual([
            expect.stringMatching(DROPPED),
            expect.objectContaining({ [field!]: null }),
          ]);
        expect((await specOf(name)).targets[1]).toMatchObject(
          refusal ? { [field!]: expect.any(Array) } : { [field!]: [] },
        );
      }
    },
  );

  test.for(Object.entries(WAYS))('a selector that is created empty by %s stays so', async ([, apply]) => {
    const name = `created-${count++}`;
    const emptied = { action: 'Allow', identities: null, cidrs: ['10.0.0.0/8'] };
    await apply(name, { targets: [emptied] });
    expect((await specOf(name)).targets[0]!.identities).toEqual([]);
    await apply(name, { targets: [emptied, { action: 'Deny' }] }).catch((error) =>
      expect(String(error)).toMatch(DROPPED),
    );
    expect((await specOf(name)).targets[0]!.identities).toEqual([]);
  });

  test("an entry of limits or priorities, and a pool's namespaces, keep their selectors", async () => {
    const spec = (limited: unknown, urgent: unknown) => ({
      limits: { perIdentity: [{ identities: limited, tunnels: 9999 }] },
      priorities: { rules: [{ identities: urgent, mostUrgent: 0 }] },
    });
    await kubectl(manifest('entries', spec(['ann'], ['ann'])), 'create');
    for (const emptied of [spec(null, ['ann']), spec(['ann'], null)]) {
      await expect(PATCHES['a merge patch']!('entries', emptied)).rejects.toThrow(DROPPED);
    }
    const pool = (namespaces: unknown) =>
      kubectl(manifest('own', { cidrs: ['10.9.0.0/16'], namespaces }, 'AddressPool'), 'apply');
    await pool(['masque']);
    await expect(pool(null)).rejects.toThrow(/would open the pool to every namespace/);
  });

  test('ordinary edits are accepted', async () => {
    const office = { action: 'Allow', identities: ['ann'], cidrs: ['10.0.0.0/8'] };
    const dns = { action: 'Allow', cidrs: ['192.168.0.53'] };
    for (const targets of [
      [office],
      [dns, { ...office, identities: ['ann', 'bob'] }],
      [
        { ...office, cidrs: ['10.0.0.0/9'] },
        { ...dns, cidrs: ['192.168.0.54'] },
      ],
      [dns],
      [{ action: 'Allow', hosts: ['a.test'] }, office],
      [
        { ...office, identities: ['*'] },
        { action: 'Deny', ports: [25] },
      ],
      [{ ...office, identities: ['*'] }, { action: 'Allow', cidrs: office.cidrs }, { action: 'Deny' }],
      [{ action: 'Allow', cidrs: office.cidrs }],
    ]) {
      await WAYS['kubectl apply']!('edited', { targets });
      expect((await specOf('edited')).targets).toEqual(targets);
    }
  });

  test('the largest policy can be stored and replaced, within the budget of CEL', async () => {
    const targets = (version: number) =>
      range(128, (i) => ({
        action: 'Allow',
        identities: range(64, (j) => `user-${j}`),
        cidrs: range(64, (j) => `10.${i}.${j}.0/24`),
        ports: range(64, (j) => `${10_000 + j}-${20_000 + version}`),
        ...(i % 2 === version && { protocols: [i] }),
      }));
    for (const version of [0, 1])
      await WAYS['kubectl apply --server-side']!('largest', { targets: targets(version) });
    expect((await specOf('largest')).targets).toEqual(targets(1));
  });

  const allow = (selector: object) => ({ targets: [{ action: 'Allow', ...selector }] });

  test.for<[object, RegExp]>([
    [allow({ protocols: ['UPD', 256, '256', -1] }), /(protocols\[\d\].*){4}/s],
    [allow({ ports: ['9000-8000', '10-9', '00010-9'] }), /(ports\[\d\].*lower port first.*){3}/s],
    [allow({ ports: ['0', '65536', '0-80', '80-70000'] }), /ports\[0\].*ports\[1\].*ports\[2\].*ports\[3\]/s],
    [allow({ cidrs: ['10.1.2.3/8'] }), /did you mean 10.0.0.0\/8/],
    [{ priorities: { rules: [{ ports: ['2-1'] }] } }, /lower port first/],
    [{ port: '+443' }, /spec.port/],
    [{ templates: { udp: ['/udp/{target_host}'] } }, /udp\[0\].*must contain the variable target_port/],
    [{ templates: { udp: ['/{target_host}{target_port}'] } }, /between two variables/],
    [{ templates: { ip: ['/{target}/{target}', '/{+target}'] } }, /target twice.*ip\[1\]/s],
    [{ dns: { servers: ['dns.example.com'] } }, /dns.servers\[0\]/],
  ])('%j is refused', async ([spec, message]) => {
    await expect(attempt(spec)).rejects.toThrow(message);
    expect(masqueProxySpec.safeParse(spec).success).toBe(false);
  });

  test('what is odd but has run is accepted', async () => {
    const odd = {
      ...allow({
        protocols: ['udp', 'IcmpV6', '017', 0, '255'],
        ports: ['9-10', '80-80', '00053', '1-65535', '00009-10', 65535],
        hosts: ['', 'https://a.test/path'],
        identities: [],
      }),
      templates: {
        udp: ['/m{?target_host,target_port}', '/m?h={target_host}{&target_port,x}'],
        ip: ['/vpn'],
      },
      dns: { servers: ['10.0.0.2:53', 'fd00::2', '[fd00::2]:5353', '::ffff:10.0.0.2'] },
    };
    expect(await attempt(odd)).toContain('created');
    expect(masqueProxySpec.safeParse(odd).success).toBe(true);
  });

  // The oldest Kubernetes refused the first release's CRDs, so it has no such objects.
  if (release === 'oldest') return;

  test('an object that was stored before these checks can still be edited and given a status', async () => {
    const crd = parse(fs.readFileSync(`${CHECKOUT}/crds/manifests/masqueproxies.yaml`, 'utf8'));
    const { targets, templates } = crd.spec.versions[0].schema.openAPIV3Schema.properties.spec.properties;
    const unchecked = { type: 'object', 'x-kubernetes-preserve-unknown-fields': true };
    Object.assign(targets, { items: unchecked, 'x-kubernetes-validations': [] });
    templates.properties.udp.items = { type: 'string' };
    await kubectl(JSON.stringify(crd), 'apply', '--server-side');
    const spec = { ...allow({ ports: ['9000-8000'], protocols: ['UPD'] }), templates: { udp: ['/udp'] } };
    await waitFor('the lax schema', () => kubectl(manifest('stored', spec), 'create'), 60_000);
    await installCrds();
    await waitFor(
      'the strict schema',
      () =>
        attempt(spec).then(
          () => false,
          () => true,
        ),
      60_000,
    );

    await plane.kubectl.patch(['masqueproxy', 'stored'], { spec: { accessLog: 'None' } });
    await plane.kubectl.patch(['masqueproxy', 'stored', '--subresource=status'], { status: { pods: 1 } });
    expect(await plane.kubectl.get('masqueproxy', 'stored')).toMatchObject({
      spec: { accessLog: 'None' },
      status: { pods: 1 },
    });
  });
});
