/** Which bytes reach an independent client over a real 20 Mbit/s link that each tunnel alone would overload. */
import { Readable } from 'node:stream';
import { afterEach, describe, expect, it, onTestFinished } from 'vitest';
import { TARGET, tcpTarget, waitFor, type Flood } from '../../lab/vitest.js';
import {
  CAPSULE,
  tcpRequest,
  varint,
  type Connection,
  type Overrides,
  type Stream,
} from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { networkStage, openReturnPath, shared } from '../stage.js';

/** About a second of the link. */
const WINDOW_BYTES = 2_400_000;
/** A new signal acts behind the queues that are already there, and a busy machine may stall a sender. */
const MOST_WINDOWS = 6;

type Range = [least: number, most: number];
const URGENT: Range = [90, 97];
const FLOOR: Range = [3, 10];
const HALF: Range = [42, 58];

/** One overloading source, and the key of `tally` that its bytes arrive under. */
interface Source {
  tunnel: Stream;
  key: string;
  start(): unknown;
}

async function expectShares(...expected: [Source, Range][]): Promise<void> {
  const { connection } = expected[0]![0].tunnel;
  const read = async () => {
    const tally = await connection.tally();
    return expected.map(([{ key }]) => tally[key] ?? 0);
  };
  const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
  async function percentsOver(bytes: number): Promise<number[]> {
    const before = await read();
    const gained = await waitFor(`${bytes} more bytes`, async () => {
      const gained = (await read()).map((value, n) => value - before[n]!);
      return sum(gained) >= bytes && gained;
    });
    return gained.map((value) => Math.round((1000 * value) / sum(gained)) / 10);
  }

  await percentsOver(WINDOW_BYTES / 4);
  const windows: number[][] = [];
  const fits = (percents: number[]) =>
    expected.every(([, [least, most]], n) => percents[n]! >= least && percents[n]! <= most);
  do windows.push(await percentsOver(WINDOW_BYTES));
  while (!fits(windows.at(-1)!) && windows.length < MOST_WINDOWS);
  expect(fits(windows.at(-1)!), `percent in each window: ${JSON.stringify(windows)}`).toBe(true);
}

async function overload(...sources: Source[]): Promise<void> {
  await sources[0]!.tunnel.connection.tally();
  for (const source of sources) await source.start();
}

describe.runIf(canRun('priorities over a bottleneck', 'root', 'go', 'python3'))('over a bottleneck', () => {
  const stage = shared(async (lab) => {
    const stage = await networkStage(lab, { spec: { ecn: { allowedDscp: [46] } } });
    await stage.net.access.a.shape({ mbit: 20, queueMs: 50 });
    return stage;
  });
  afterEach(() => stage.echo.stopFloods());

  async function connect(version = '3'): Promise<Connection> {
    const connection = await (version === '3' ? stage.connect() : stage.connectHttp2());
    onTestFinished(() => connection.close());
    return connection;
  }

  async function udp(
    connection: Connection,
    priority?: string,
    options: Partial<Flood> & { capsules?: boolean; fields?: Overrides } = {},
  ) {
    const { capsules = connection.httpVersion === '2', fields, ...flood } = options;
    const { tunnel, back } = await openReturnPath(
      connection,
      stage.echo,
      { priority, ...fields },
      capsules ? 'capsule' : 'datagram',
    );
    const key = capsules ? `stream ${tunnel.id}` : `datagram ${tunnel.id / 4}/0`;
    return { tunnel, back, key, start: () => stage.echo.flood(back, { mbit: 30, seconds: 90, ...flood }) };
  }

  async function tcp(connection: Connection, priority: string): Promise<Source> {
    const target = await tcpTarget(stage.net.target, TARGET.ipv4, { serve: () => {} });
    const tunnel = await connection.tunnel({ ...tcpRequest(target), priority });
    const socket = await waitFor('the connection', () => target.connections[0]);
    const start = () => Readable.from(Array(4096).fill(Buffer.alloc(65_536))).pipe(socket);
    return { tunnel, key: `stream ${tunnel.id}`, start };
  }

  // The urgent tunnel is always the later one, so that stream order cannot be what favours it.
  it.each([
    ['3', 'u=6', 'u=1'],
    ['3', 'u=0, du=7', 'u=7, du=0'],
    ['2', 'u=6', 'u=1'],
    ['2', 'u=6, du=0', 'u=1, du=7'],
  ])('the header decides on HTTP/%s: %s yields to %s', async (version, lower, higher) => {
    const connection = await connect(version);
    const [other, urgent] = [await udp(connection, lower), await udp(connection, higher)];
    await overload(other, urgent);
    await expectShares([urgent, URGENT], [other, FLOOR]);
  });

  it.each(['3', '2'])('PRIORITY_UPDATE turns the shares round on HTTP/%s', async (version) => {
    const connection = await connect(version);
    const [first, second] = [await udp(connection, 'u=2'), await udp(connection, 'u=7')];
    await overload(first, second);
    await expectShares([first, URGENT], [second, FLOOR]);
    await connection.priorityUpdate(second.tunnel.id, 'u=0');
    await expectShares([second, URGENT], [first, FLOOR]);
  });

  it('CONTEXT_PRIORITY turns the shares round', async () => {
    const connection = await connect();
    const [first, second] = [await udp(connection, 'du=2'), await udp(connection, 'du=7')];
    await overload(first, second);
    await second.tunnel.sendCapsule(CAPSULE.CONTEXT_PRIORITY, varint(0), 'du=0');
    await expectShares([second, URGENT], [first, FLOOR]);
  });

  async function twoContexts(): Promise<[plain: Source, expedited: Source]> {
    const fields = { 'ecn-dscp-context-id': '(0 0 2 4 6), (46 8 10 12 14)' };
    const plain = await udp(await connect(), undefined, { fields });
    const expedited = {
      ...plain,
      key: 'datagram 0/8',
      start: () => stage.echo.flood(plain.back, { mbit: 30, tos: 46 << 2 }),
    };
    return [plain, expedited];
  }

  it('two equally urgent contexts of one tunnel do not starve each other', async () => {
    const [plain, expedited] = await twoContexts();
    await overload(plain, expedited);
    await expectShares([plain, [20, 80]], [expedited, [20, 80]]);
  });

  it('CONTEXT_PRIORITY sets two contexts of one tunnel apart', async () => {
    const [plain, expedited] = await twoContexts();
    await plain.tunnel.sendCapsule(CAPSULE.CONTEXT_PRIORITY, varint(8), 'du=0');
    await overload(plain, expedited);
    await expectShares([expedited, URGENT], [plain, FLOOR]);
  });

  it('capsules on HTTP/3 follow u and not du', async () => {
    const connection = await connect();
    const [other, urgent] = [
      await udp(connection, 'u=6, du=0', { capsules: true }),
      await udp(connection, 'u=1, du=7', { capsules: true }),
    ];
    await overload(other, urgent);
    await expectShares([urgent, URGENT], [other, FLOOR]);
  });

  it.each([
    ['go in stream order when not incremental', 'u=3', URGENT, FLOOR],
    ['share when incremental', 'u=3, i', HALF, HALF],
    ['share with no signal', undefined, HALF, HALF],
  ])('equally urgent capsules %s', async (_, priority, shareOfFirst, shareOfSecond) => {
    const connection = await connect('2');
    const [first, second] = [await udp(connection, priority), await udp(connection, priority)];
    await overload(first, second);
    await expectShares([first, shareOfFirst], [second, shareOfSecond]);
  });

  it('equally urgent datagrams share by bytes, whatever their size and rate', async () => {
    const connection = await connect();
    const [large, small] = [
      await udp(connection, 'u=3', { mbit: 50 }),
      await udp(connection, 'u=3', { size: 400, mbit: 20, burst: 24 }),
    ];
    await overload(large, small);
    await expectShares([large, HALF], [small, HALF]);
  });

  it('a stream and equally urgent datagrams get half each', async () => {
    const connection = await connect();
    const [stream, datagrams] = [await tcp(connection, 'u=3'), await udp(connection, 'u=3')];
    await overload(stream, datagrams);
    await expectShares([stream, HALF], [datagrams, HALF]);
  });

  describe.each(['3', '2'])('TCP tunnels on HTTP/%s', (version) => {
    it.each([
      ['follow urgency', 'u=6', 'u=1', FLOOR, URGENT],
      ['go in stream order when not incremental', 'u=3', 'u=3', URGENT, FLOOR],
      ['share when incremental', 'u=3, i', 'u=3, i', HALF, HALF],
      ['share with no signal', undefined, undefined, HALF, HALF],
      ['do not starve an incremental one behind one that is not', 'u=3', 'u=3, i', [3, 97], [3, 97]],
      ['do not starve one that is not incremental behind one that is', 'u=3, i', 'u=3', [3, 97], [3, 97]],
    ] as [string, string, string, Range, Range][])('%s', async (_, a, b, shareOfA, shareOfB) => {
      const connection = await connect(version);
      const [first, second] = [await tcp(connection, a), await tcp(connection, b)];
      await overload(first, second);
      await expectShares([first, shareOfA], [second, shareOfB]);
    });
  });

  it('a standing queue marks ECT packets CE, drops others, and shows in the metrics', async () => {
    const connection = await connect();
    const marked = await udp(connection, 'u=4', {
      mbit: 12,
      tos: 2,
      fields: { 'ecn-dscp-context-id': '(0 0 2 4 6)' },
    });
    const plain = await udp(connection, 'u=4', { tos: 2 });
    const names = [
      'scheduler_ce_marks_total',
      'scheduler_drops_total',
      'scheduler_bytes_total',
      'queue_delay_seconds_count',
    ];
    const counters = await Promise.all(names.map((name) => stage.watch(`masque_${name}`, { urgency: 4 })));
    await overload(marked, plain);
    const tally = await waitFor('a CE mark', async () => {
      const tally = await connection.tally();
      return tally['datagram 0/6'] && tally;
    });
    expect(Object.keys(tally).sort()).toEqual(['datagram 0/4', 'datagram 0/6', 'datagram 1/0']);
    for (const counter of counters) await counter.grown();
  });
});
