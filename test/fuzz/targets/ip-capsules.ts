/** The values of ADDRESS_ASSIGN, ADDRESS_REQUEST and ROUTE_ADVERTISEMENT. Each input is tried as all three. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { addressBits, cidrAround } from '../../../crds/address.js';
import {
  decodeAddressAssign,
  decodeAddressRequest,
  decodeRoutes,
  encodeAddresses,
  encodeRoutes,
} from '../../../dataplane/wire/ip/capsules.js';
import { type Target, unlessMalformed } from '../target.js';

const version = fc.constantFrom(4 as const, 6 as const);

const entry = version.chain((version) => {
  const bits = addressBits(version);
  const cidr = fc.tuple(fc.bigInt(0n, 2n ** BigInt(bits) - 1n), fc.nat(bits));
  return fc.record({
    requestId: fc.bigInt(0n, 2n ** 62n - 1n),
    cidr: cidr.map(([value, prefix]) => cidrAround({ version, value }, prefix)),
  });
});

const routes = fc.tuple(version, fc.nat(4), fc.nat(255)).map(([version, length, protocol]) =>
  Array.from({ length }, (_, i) => ({
    version,
    protocol,
    first: BigInt(i * 256),
    last: BigInt(i * 256 + 255),
  })),
);

export const target: Target = {
  inputs: fc.oneof(fc.array(entry, { maxLength: 4 }).map(encodeAddresses), routes.map(encodeRoutes)),
  check(input) {
    const assigned = unlessMalformed(() => decodeAddressAssign(input));
    const requested = unlessMalformed(() => decodeAddressRequest(input));
    const advertised = unlessMalformed(() => decodeRoutes(input));
    if (assigned) assert.deepEqual(decodeAddressAssign(encodeAddresses(assigned)), assigned);
    if (requested) assert.deepEqual(requested, assigned);
    if (advertised)
      assert(encodeRoutes(advertised).equals(input) && advertised.every(({ first, last }) => first <= last));
    return advertised ? 'routes' : assigned ? 'addresses' : 'refused';
  },
};
