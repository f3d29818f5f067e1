import { z } from 'zod';
import { addressToBytes, formatAddress, type Cidr } from './address.js';
import { objectName, rules } from './fields.js';

const immutable = rules({ rule: 'self == oldSelf', message: 'is immutable' });

export const addressBlockSpec = z.strictObject({
  cidr: z.string().max(49).meta(immutable).describe('The addresses of the block.'),
  pool: objectName.meta(immutable).describe('The AddressPool that it was carved from.'),
  node: objectName.meta(immutable).describe('The node that traffic for these addresses must reach.'),
  proxy: z
    .strictObject({
      namespace: objectName.describe("The MasqueProxy's namespace."),
      name: objectName.describe("The MasqueProxy's name."),
    })
    .meta(immutable)
    .describe('The MasqueProxy that holds the block on that node.'),
  pod: z
    .strictObject({
      name: objectName.describe("The pod's name."),
      uid: z.string().max(64).describe("The pod's uid."),
      gracePeriodSeconds: z.int().min(0).describe('How long the pod may run on after it is deleted.'),
    })
    .describe('The only pod that may lease from the block. Its successor on the node inherits it.'),
});

export type AddressBlockSpec = z.output<typeof addressBlockSpec>;

/** One name for each CIDR, so that creating the object is the lock on it. */
export function blockName(block: Cidr): string {
  const address =
    block.version === 4
      ? formatAddress(block).replaceAll('.', '-')
      : addressToBytes(block)
          .toString('hex')
          .replace(/.{4}(?!$)/g, '$&-');
  return `${address}-${block.prefix}`;
}
