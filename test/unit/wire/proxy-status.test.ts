import fc from 'fast-check';
import { parseItem, Token } from 'structured-headers';
import { describe, expect, it } from 'vitest';
import { nextHopStatus, parseProxyStatus, refusalHead } from '../../../dataplane/wire/proxy-status.js';

describe('Proxy-Status', () => {
  it('names the cause of a refusal, beside its other fields', () => {
    const head = refusalHead({
      status: 502,
      error: 'dns_error',
      details: 'no "a"',
      fields: { 'retry-after': '1' },
    });
    expect(head).toEqual({
      status: 502,
      fields: { 'retry-after': '1', 'proxy-status': 'masque-operator;error=dns_error;details="no \\"a\\""' },
    });
  });

  it('stays one short Item whatever text it is given', () => {
    const text = fc.string({ unit: 'binary', maxLength: 1000, size: 'max' });
    fc.assert(
      fc.property(text, text, (error, details) => {
        const value = refusalHead({ status: 400, error: error.slice(0, 30), details }).fields[
          'proxy-status'
        ]!;
        expect(value).toMatch(/^[ -~]{1,1000}$/);
        expect(parseItem(value)[1].get('error')).toBeInstanceOf(Token);
      }),
      { seed: 1 },
    );
  });

  it('gives the next hop as a String', () => {
    expect(nextHopStatus('[2001:db8::1]:53')).toBe('masque-operator;next-hop="[2001:db8::1]:53"');
    expect(nextHopStatus()).toBe('masque-operator');
  });

  it("reads the member with the error from another proxy's list", () => {
    expect(parseProxyStatus('inner;next-hop=a.test, "outer proxy";error=connection_timeout')).toEqual({
      proxy: 'outer proxy',
      error: 'connection_timeout',
    });
    expect(parseProxyStatus('inner;next-hop=a.test')).toEqual({ proxy: 'inner', nextHop: 'a.test' });
  });

  it('makes nothing of a value that is absent or does not parse', () => {
    for (const value of [undefined, '', '(a b)', 'a;;']) expect(parseProxyStatus(value)).toBeUndefined();
    fc.assert(
      fc.property(fc.string(), (value) => void parseProxyStatus(value)),
      { seed: 1, numRuns: 500 },
    );
  });
});
