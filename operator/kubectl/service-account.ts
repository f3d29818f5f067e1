/** The cluster and the credentials that Kubernetes gives to a program in a pod. */
import fs from 'node:fs';
import { isIP, isIPv6 } from 'node:net';
import tls from 'node:tls';

const FOLDER = '/var/run/secrets/kubernetes.io/serviceaccount';

export interface ServiceAccount {
  readonly server: string;
  readonly namespace?: string;
  token(): string;
  connect(): tls.TLSSocket;
}

function read(name: string): string | undefined {
  return fs.existsSync(`${FOLDER}/${name}`) ? fs.readFileSync(`${FOLDER}/${name}`, 'utf8').trim() : undefined;
}

/** Undefined outside a pod. */
export function podServiceAccount(): ServiceAccount | undefined {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port, POD_NAMESPACE } = process.env;
  if (!host || !port || !fs.existsSync(`${FOLDER}/token`)) return undefined;
  const servername = isIP(host) ? undefined : host;
  return {
    server: `https://${isIPv6(host) ? `[${host}]` : host}:${port}`,
    namespace: POD_NAMESPACE || read('namespace'),
    token: () => read('token') ?? '',
    connect: () => tls.connect({ host, port: Number(port), servername, ca: read('ca.crt') }),
  };
}
