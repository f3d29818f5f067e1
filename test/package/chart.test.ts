import fs from 'node:fs';
import { describe, expect, it } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { CHART } from '../cluster/cluster.js';
import { CHECKOUT, run } from '../tools/command.js';
import { canRun } from '../tools/guard.js';
import { helmProgram } from '../tools/kubernetes.js';
import { IMAGE_NODE } from '../tools/node.js';

const read = (file: string) => fs.readFileSync(file, 'utf8');

async function render(values: object = {}): Promise<any[]> {
  const command = [await helmProgram(), 'template', 'masque-operator', CHART, '-n', 'system', '--values=-'];
  const documents = parseAllDocuments(await run(command, { input: JSON.stringify(values) }));
  return documents.map((document) => document.toJS()).filter(Boolean);
}

const ofKind = (objects: any[], kind: string) => objects.filter((object) => object.kind === kind);
const operatorOf = (objects: any[]) => ofKind(objects, 'Deployment')[0].spec.template.spec.containers[0];

describe.runIf(canRun('The chart', 'go'))('the chart', () => {
  it('passes helm lint, and agrees with the package and the Dockerfile on versions', async () => {
    expect(await run([await helmProgram(), 'lint', '--strict', CHART])).toContain('0 chart(s) failed');
    const { version } = JSON.parse(read(`${CHECKOUT}/package.json`));
    expect(parse(read(`${CHART}/Chart.yaml`))).toMatchObject({ version, appVersion: version });
    expect(read(`${CHECKOUT}/Dockerfile`)).toContain(`/node:${IMAGE_NODE.split('.')[0]}-`);
  });

  it.each([
    [{ replica: 3 }, 'replica'],
    [{ image: { tga: '1' } }, 'tga'],
    [{ monitoring: { scrape: { proxies: [{ tokenFile: '/t', nmae: 'edge' }] } } }, 'nmae'],
    [{ proxy: { tunAccess: 'hostpath' } }, 'tunAccess'],
    [{ blockCoolDown: 30 }, 'blockCoolDown'],
  ])('refuses %j and names the key', async (values, key) => {
    await expect(render(values)).rejects.toThrow(key);
  });

  it('runs two replicas with a disruption budget, and one without', async () => {
    const objects = await render();
    expect(ofKind(objects, 'Deployment')[0].spec.replicas).toBe(2);
    expect(ofKind(objects, 'PodDisruptionBudget')[0].spec.maxUnavailable).toBe(1);
    expect(ofKind(await render({ replicas: 1 }), 'PodDisruptionBudget')).toEqual([]);
  });

  it('templates the CRDs, so that they upgrade, and keeps them on uninstall', async () => {
    const definitions = ofKind(await render(), 'CustomResourceDefinition');
    const policies = definitions.map(({ metadata }) => metadata.annotations['helm.sh/resource-policy']);
    expect(policies).toEqual(['keep', 'keep', 'keep']);
    expect(ofKind(await render({ crds: { install: false } }), 'CustomResourceDefinition')).toEqual([]);
  });

  it.each([
    [{ repository: 'r.test/m', tag: '1.10' }, 'r.test/m:1.10'],
    [{ repository: 'r.test/m', tag: 20261221 }, 'r.test/m:20261221'],
    [{ repository: 'r.test/m', digest: `sha256:${'0'.repeat(64)}` }, `r.test/m@sha256:${'0'.repeat(64)}`],
  ])('gives the operator and the proxies the one image %j', async (image, reference) => {
    const operator = operatorOf(await render({ image }));
    expect(operator.image).toBe(reference);
    expect(operator.args).toContain(`--proxy-image=${reference}`);
  });

  it('grants no wildcard, and with watchNamespaces no Secret or pod outside them', async () => {
    const objects = await render({ watchNamespaces: ['a', 'b'] });
    const roles = [...ofKind(objects, 'ClusterRole'), ...ofKind(objects, 'Role')];
    expect(JSON.stringify(roles)).not.toContain('*');
    for (const resource of ['secrets', 'pods', 'daemonsets', 'deployments', 'poddisruptionbudgets']) {
      const granting = roles.filter(({ rules }) =>
        rules.some((rule: any) => rule.resources.includes(resource)),
      );
      expect(granting.map(({ metadata }) => metadata.namespace)).toEqual(['a', 'b']);
    }
  });

  it('passes the operator only flags that it has, with every option on', async () => {
    const { args, readinessProbe } = operatorOf(
      await render({
        image: { pullSecrets: ['pull'] },
        proxy: { priorityClassName: 'edge' },
        watchNamespaces: ['a'],
        admin: { tlsSecretName: 'tls' },
        monitoring: { podMonitors: false, labels: { release: 'prometheus' } },
      }),
    );
    const help = await run([process.execPath, `${CHECKOUT}/dist/operator/main.js`, '--help']);
    for (const arg of args) expect(help).toContain(`${arg.split('=')[0]} `);
    expect(readinessProbe.httpGet.scheme).toBe('HTTPS');
  });
});
