import { Duplex } from 'node:stream';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { ForwardedAdmin } from '../../../operator/kubectl/pod-admin.js';

/** Each connection ends without an answer: with the next error, or else with no reason. */
function askThrough(...errors: (Error | undefined)[]) {
  async function connect(): Promise<Duplex> {
    const pipe = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() });
    const error = errors.shift();
    setImmediate(() => (error ? pipe.destroy(error) : pipe.push(null)));
    return pipe;
  }
  return new ForwardedAdmin({ connect, close() {} }, { token: 't' }).get('/api/v1/status', z.unknown());
}

describe('a port-forward that hangs up on a request', () => {
  it("is reported with the kubelet's reason, even if the request made it lose that", async () => {
    await expect(askThrough(undefined, new Error('connection refused'))).rejects.toThrow(
      'connection refused',
    );
  });

  it('is reported as it is when the kubelet gives none', async () => {
    await expect(askThrough()).rejects.toThrow('socket hang up');
  });
});
