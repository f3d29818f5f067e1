/** This process's server ID for QUIC-LB, which comes from its environment because every pod has one spec. */
import type { QuicLbSpec } from '../../../../crds/load-balancer.js';
import { SERVER_ID_VARIABLE, serverIdOfAddress } from '../../../contract/quic-lb.js';
import { ConfigError } from './documents.js';

/** In base64. */
const AWS_VARIABLE = 'AWS_LBC_QUIC_SERVER_ID';

export function readServerId(
  { serverIdFrom, serverIdLength }: QuicLbSpec,
  environment: NodeJS.ProcessEnv,
): Uint8Array {
  const variable = environment[AWS_VARIABLE] || serverIdFrom === 'AWS' ? AWS_VARIABLE : SERVER_ID_VARIABLE;
  const text = environment[variable];
  if (!text) throw new ConfigError(`spec.loadBalancer.quicLB needs a server ID, and ${variable} is not set`);
  const encoding = variable === AWS_VARIABLE ? 'base64' : 'hex';
  const encoded = encoding === 'hex' ? (serverIdOfAddress(text, serverIdLength) ?? text.toLowerCase()) : text;
  const id = Buffer.from(encoded, encoding);
  if (id.toString(encoding) !== encoded) {
    throw new ConfigError(`${variable} is not ${encoding === 'hex' ? 'an address or hex digits' : 'base64'}`);
  }
  if (id.length === serverIdLength) return Uint8Array.from(id);
  throw new ConfigError(
    `${variable} has ${id.length} bytes, but spec.loadBalancer.quicLB.serverIdLength is ${serverIdLength}`,
  );
}
