/** Limits of the forwarding core that a real client cannot reach exactly, or only after a long wait. */
import { afterEach, describe, expect, it, vi } from 'vitest';
import { masqueProxySpec } from '../../../../crds/masque-proxy.js';
import { MAX_UNREAD_CAPSULE_BYTES } from '../../../../dataplane/channel/datagram-channel.js';
import { openClientChannel } from '../../../../dataplane/client/client-channel.js';
import { DatagramTable } from '../../../../dataplane/http/datagram-table.js';
import { FRAME } from '../../../../dataplane/http/h3/codes.js';
import { Http3Stream } from '../../../../dataplane/http/h3/stream.js';
import { IGNORE_STREAM } from '../../../../dataplane/http/request-stream.js';
import { MemoryLedger } from '../../../../dataplane/memory/ledger.js';
import { ConnectionTable } from '../../../../dataplane/proxy/worker/connection-table.js';
import { Forwarding, MAX_PENDING_REQUESTS } from '../../../../dataplane/proxy/worker/forwarding.js';
import { chooseFraming } from '../../../../dataplane/proxy/worker/tunnel/choose-framing.js';
import {
  MAX_EARLY_BYTES,
  MAX_EARLY_BYTES_IN_WORKER,
  PendingRequest,
} from '../../../../dataplane/proxy/worker/tunnel/pending-request.js';
import { Scheduler } from '../../../../dataplane/scheduler/scheduler.js';
import { ConnectionCounts } from '../../../../dataplane/telemetry/connection-counts.js';
import { limitCounter } from '../../../../dataplane/telemetry/counters.js';
import { TunnelCounters } from '../../../../dataplane/telemetry/tunnel-counters.js';
import { MAX_REGISTERED_CONTEXTS } from '../../../../dataplane/wire/framing/draft-ip-framing.js';
import { parseProxyStatus, refusalHead } from '../../../../dataplane/wire/proxy-status.js';
import { encodeVarints } from '../../../../dataplane/wire/varint.js';

const HEAD = { method: 'CONNECT', fields: {} };

const newConnection = (): any => ({
  version: '2',
  scheduler: new Scheduler({ credit: () => 1 }, () => performance.now()),
});

function newStream(connection = newConnection()): any {
  return {
    id: 1,
    connection,
    receiver: IGNORE_STREAM,
    writable: true,
    write() {},
    pause() {},
    respond(head: { status: number }) {
      this.status = head.status;
    },
    abort(cause: string) {
      this.aborted = cause;
    },
  };
}

const setClock = (ms: number) => vi.spyOn(performance, 'now').mockReturnValue(ms);
afterEach(() => void vi.restoreAllMocks());

describe('the limit on', () => {
  it.each([
    ['has had no tunnel', false, 30_000],
    ['has no tunnel left', true, 300_000],
  ])('the life of a connection that %s closes it', (_, authenticated, lifetime) => {
    setClock(0);
    const table = new ConnectionTable(0, ConnectionCounts.create(1), masqueProxySpec.parse({}));
    const connection = { ...newConnection(), close: vi.fn() };
    table.add(connection);
    if (authenticated) table.authenticate(table.get(connection)!);
    const closesBy = (ms: number) => (setClock(ms), table.sweep(), connection.close.mock.calls.length);
    expect([closesBy(lifetime - 1), closesBy(lifetime)]).toEqual([0, 1]);
  });

  it.each([
    [5000, 1],
    [5001, 0],
  ])('the wait of a datagram for its request, after %i ms, leaves %i', (ms, left) => {
    setClock(0);
    const table = new DatagramTable({ maxDatagram: 1200, sendDatagram() {} });
    table.receive(Buffer.from([1, 0]), 0, 2);
    setClock(ms);
    table.tidy();
    const sink = { onQuicDatagram: vi.fn(), onSettled() {} };
    table.attach([1], sink);
    expect(sink.onQuicDatagram).toHaveBeenCalledTimes(left);
  });

  it('the length of a CAPSULE frame skips it', () => {
    const stream = new Http3Stream(newConnection(), 0);
    stream.useCapsuleFrames();
    expect([65_551, 65_552].map((length) => stream.begin(FRAME.capsule, length))).toEqual(['whole', 'skip']);
    expect(limitCounter('capsule_bytes').value).toBe(1);
  });

  it('the details of a refusal cuts them short', () => {
    const sent = (details: string) =>
      parseProxyStatus(refusalHead({ status: 400, error: 'e', details }).fields['proxy-status'])!.details;
    expect([sent('x'.repeat(400)), sent('x'.repeat(401))]).toEqual([
      'x'.repeat(400),
      `${'x'.repeat(397)}...`,
    ]);
  });

  const early = Buffer.alloc(MAX_EARLY_BYTES);
  function requestWith(bytes: number) {
    const request = new PendingRequest(newStream(), HEAD);
    request.onData(early, 0, bytes);
    return request;
  }

  it("a stream's bytes before its answer aborts it", () => {
    const counted = limitCounter('early_bytes').value;
    const request = requestWith(MAX_EARLY_BYTES);
    expect(request.abandoned).toBe(false);
    request.onData(early, 0, 1);
    expect(request.stream).toMatchObject({ aborted: 'excessive-load' });
    expect(limitCounter('early_bytes').value).toBe(counted + 1);
  });

  it("a worker's early bytes aborts the stream that passes it, until others are answered", () => {
    const within = Array.from({ length: MAX_EARLY_BYTES_IN_WORKER / MAX_EARLY_BYTES }, () =>
      requestWith(MAX_EARLY_BYTES),
    );
    expect(within.some((request) => request.abandoned)).toBe(false);
    expect(requestWith(1).abandoned).toBe(true);
    for (const request of within) request.takeEarly();
    expect(requestWith(1).takeEarly()).toHaveLength(1);
  });

  it('capsules for a peer that does not read aborts the stream', () => {
    const stream = { ...newStream(), writable: false };
    const receiver = { onDatagram() {}, onClose() {} };
    const channel = openClientChannel(stream, HEAD, { status: 200, fields: {} }, receiver);
    // With its type and length each takes 1024 bytes.
    for (let sent = 0; sent < MAX_UNREAD_CAPSULE_BYTES; sent += 1024)
      channel.sendCapsule(1, Buffer.alloc(1021));
    expect(stream.aborted).toBeUndefined();
    channel.sendCapsule(1, Buffer.alloc(0));
    expect(stream.aborted).toBe('excessive-load');
    expect(limitCounter('unread_capsule_bytes').value).toBe(1);
  });

  it('registered contexts aborts the stream', () => {
    const grant: any = { kind: 'ip', draft: true };
    const framing: any = chooseFraming(grant, {}, newStream(), masqueProxySpec.parse({}).ecn);
    for (let i = 0; i < MAX_REGISTERED_CONTEXTS; i++) framing.onCapsule(0, encodeVarints(2 * i));
    expect(() => framing.onCapsule(0, encodeVarints(1000))).toThrow('too many contexts');
    expect(limitCounter('registered_contexts').value).toBe(1);
  });

  it("a worker's requests that await an answer gives 503, until one is answered", () => {
    const start: any = {
      index: 0,
      config: { spec: masqueProxySpec.parse({}) },
      tunnelCounters: new TunnelCounters().memory,
      connectionCounts: ConnectionCounts.create(1).memory,
      memoryLedger: MemoryLedger.create(1).memory,
    };
    const forwarding = new Forwarding(start, () => {});
    const connections = Array.from({ length: 32 }, newConnection);
    for (const connection of connections) forwarding.onConnection(connection);
    const ask = (n: number) => {
      const stream = newStream(connections[n % 32]);
      forwarding.onRequest(stream.connection, stream, HEAD);
      return stream.status;
    };
    expect(new Set(Array.from({ length: MAX_PENDING_REQUESTS }, (_, n) => ask(n)))).toEqual(
      new Set([undefined]),
    );
    expect(ask(0)).toBe(503);
    forwarding.onRefused(1, { status: 407, error: 'http_request_denied', details: '' });
    expect(ask(0)).toBeUndefined();
  });
});
