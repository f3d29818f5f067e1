import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { INCOMPLETE, MAX_HELLO_BYTES, serverNameIn } from '../../../dataplane/http/tcp/client-hello.js';
import { hellos } from '../../fuzz/targets/client-hello.js';

describe('the server name of a ClientHello', () => {
  it('is found among other extensions and across records, once the last byte has come', () => {
    fc.assert(
      fc.property(hellos, ({ name, bytes }) => {
        expect([serverNameIn(bytes.subarray(0, -1)), serverNameIn(bytes)]).toEqual([INCOMPLETE, name]);
      }),
    );
  });

  it('is not waited for past the limit', () => {
    const endless = Buffer.alloc(MAX_HELLO_BYTES, '16030100020101', 'hex');
    expect([serverNameIn(endless.subarray(0, -1)), serverNameIn(endless)]).toEqual([INCOMPLETE, undefined]);
  });
});
