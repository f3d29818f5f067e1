import { describe, expect, test } from 'vitest';
import { loadBalancer } from '../../../../crds/load-balancer.js';
import { readServerId } from '../../../../dataplane/proxy/control/config/server-id.js';

const read = (quicLB: object, environment: Record<string, string>) =>
  Buffer.from(readServerId(loadBalancer.parse({ quicLB }).quicLB!, environment)).toString('hex');
const own = (id: string) => ({ MASQUE_QUIC_SERVER_ID: id });
const AWS = { AWS_LBC_QUIC_SERVER_ID: 'AAECAwQFBgc=' };

describe('the server ID', () => {
  test.for<[object, Record<string, string>, string]>([
    [{}, own('C4605e'), 'c4605e'],
    [{}, own('10.0.2.1'), '000201'],
    [{ serverIdLength: 6 }, own('10.0.2.1'), '00000a000201'],
    [{}, own('2001:db8::1:2'), '010002'],
    [{ serverIdLength: 8 }, { ...AWS, ...own('10.0.2.1') }, '0001020304050607'],
  ])('for %j in %j is %s', ([quicLB, environment, id]) => expect(read(quicLB, environment)).toBe(id));

  test.for<[object, Record<string, string>, string]>([
    [{}, {}, 'MASQUE_QUIC_SERVER_ID is not set'],
    [{ serverIdFrom: 'AWS' }, own('c4605e'), 'AWS_LBC_QUIC_SERVER_ID is not set'],
    [{}, own('c4605ez'), 'is not an address or hex digits'],
    [{}, AWS, 'has 8 bytes, but spec.loadBalancer.quicLB.serverIdLength is 3'],
  ])('for %j in %j is refused: %s', ([quicLB, environment, message]) =>
    expect(() => read(quicLB, environment)).toThrow(message),
  );
});
