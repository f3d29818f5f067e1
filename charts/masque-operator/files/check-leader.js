// `helm test`: the CRDs are served to the operator's account, and a replica keeps renewing the Lease.
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

const DEADLINE_MS = 60_000;
const account = (file) => fs.readFileSync(`/var/run/secrets/kubernetes.io/serviceaccount/${file}`, 'utf8');
const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port } = process.env;

async function get(path) {
  const response = await fetch(`https://${host.includes(':') ? `[${host}]` : host}:${port}/apis/${path}`, {
    headers: { authorization: `Bearer ${account('token')}` },
    signal: AbortSignal.timeout(DEADLINE_MS),
  });
  if (!response.ok) throw new Error(`GET /apis/${path} answered ${response.status}`);
  return response.json();
}

await get('masque-operator.dev/v1alpha1/addresspools?limit=1');

const lease = `coordination.k8s.io/v1/namespaces/${account('namespace')}/leases/masque-operator`;
const first = (await get(lease)).spec;
const deadline = Date.now() + DEADLINE_MS;
let latest = first;
while (!latest.holderIdentity || latest.renewTime === first.renewTime) {
  if (Date.now() > deadline) throw new Error('No replica of the operator renews the Lease.');
  await sleep(1000);
  latest = (await get(lease)).spec;
}
console.log(`${latest.holderIdentity} leads.`);
