/** The target's side of a TCP tunnel, on a real socket whose peer has finished and reads nothing. */
import { once } from 'node:events';
import net from 'node:net';
import { expect, it, onTestFinished, vi } from 'vitest';
import { MemoryBudget } from '../../../../dataplane/memory/budget.js';
import { MemoryLedger } from '../../../../dataplane/memory/ledger.js';
import {
  FINISH_TIMEOUT_MS,
  BATCHES,
  openTcpTunnel,
} from '../../../../dataplane/proxy/worker/tcp/tcp-tunnel.js';
import { directDialer } from '../../../../dataplane/proxy/worker/tunnel/dialer.js';
import type { ByteReceiver } from '../../../../dataplane/proxy/worker/tunnel/tunnel.js';
import { limitCounter } from '../../../../dataplane/telemetry/counters.js';
import { waitFor } from '../../../lab/vitest.js';

const BEYOND_THE_KERNEL = Buffer.alloc(64 << 20);

async function stalledTunnel() {
  const server = net.createServer({ allowHalfOpen: true, pauseOnConnect: true }, (target) => {
    target.on('error', () => {}).end();
    server.once('stop', () => target.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().emit('stop'));
  let receiver!: ByteReceiver;
  const end = vi.fn();
  const tunnel: any = {
    stream: { pause: vi.fn(), resume() {} },
    account: new MemoryBudget(MemoryLedger.create(1), 0, 8 << 27).accountOf('alice'),
    chargeToTarget: () => 0,
    close() {},
    acceptBytes: (accepted: ByteReceiver) => ((receiver = accepted), { end }),
  };
  openTcpTunnel(tunnel, { addresses: ['127.0.0.1'], port: (server.address() as any).port }, directDialer);
  await waitFor('the target to finish', () => end.mock.calls.length > 0);
  const send = (size: number) => receiver.onData(BEYOND_THE_KERNEL, 0, size);
  // Use widens the batch.
  for (let size = BATCHES.least; size < BATCHES.most; size *= 2) send(size / 2);
  send(BEYOND_THE_KERNEL.length);
  return { tunnel, receiver, send };
}

it('holds the client back once 256 KiB wait behind a write', async () => {
  const { tunnel, send } = await stalledTunnel();
  send(BATCHES.most - 1);
  expect(tunnel.stream.pause).not.toHaveBeenCalled();
  send(1);
  expect(tunnel.stream.pause).toHaveBeenCalledOnce();
});

it('gives the target its time for the last bytes, and no more', async () => {
  const { tunnel, receiver } = await stalledTunnel();
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  receiver.onEnd();
  tunnel.onClose();
  vi.advanceTimersByTime(FINISH_TIMEOUT_MS - 1);
  expect(limitCounter('tcp_finish_timeout').value).toBe(0);
  vi.advanceTimersByTime(1);
  expect(limitCounter('tcp_finish_timeout').value).toBe(1);
});
