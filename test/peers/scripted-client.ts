/** One driver for three clients: a bare HTTP/3 client on quic-go, aioquic, and Python's h2. */
import { fileURLToPath } from 'node:url';
import { Inbox, Scripted, type Endpoint, type Host, type KeyPair, type ProxyEndpoint } from '../lab/index.js';
import { pythonProgram, quicGoProgram } from './programs.js';
import { Stream } from './scripted-stream.js';
import * as wire from './wire.js';

export type ClientName = 'quic-go' | 'aioquic' | 'h2';

export interface ClientEvent {
  event: 'settings' | 'headers' | 'data' | 'frame' | 'datagram' | 'end' | 'reset' | 'stop' | 'closed';
  conn: number;
  stream?: number;
  headers?: wire.Fields;
  settings?: Record<number, number>;
  /** In hexadecimal. */
  data?: string;
  type?: number;
  code?: number;
  reason?: string;
}

/** Only `serverName` is for every client, and `packetSize` for both QUIC stacks. The rest is quic-go's. */
export interface ConnectOptions extends Partial<KeyPair> {
  /** Left out, the proxy's address is verified and no SNI is sent. */
  serverName?: string;
  /** Of the first UDP payloads. 1350 unless given. */
  packetSize?: number;
  noMtuDiscovery?: boolean;
  /** The TLS groups to offer, by their numbers. Left out, Go's own. */
  keyExchanges?: number[];
  /** Leaves out QUIC's max_datagram_frame_size. */
  noDatagrams?: boolean;
  /** What SETTINGS holds; H3_DATAGRAM unless given. With `false`, not even a control stream is opened. */
  settings?: Record<number, number> | false;
  localAddress?: string;
  idleMs?: number;
  keepAliveMs?: number;
}

export class Connection {
  /** Those of no request, such as GOAWAY, which is a 'frame'. */
  readonly events = new Inbox<ClientEvent>();
  readonly datagrams = new Inbox<Buffer>();
  /** Set as soon as the connection has closed. */
  closeEvent?: ClientEvent;
  control?: Stream;
  private readonly streams = new Map<number, Stream>();
  private serverSettings?: Promise<ClientEvent>;

  constructor(
    readonly httpVersion: '3' | '2',
    readonly proxy: ProxyEndpoint,
    readonly call: <Result = void>(op: string, args?: object) => Promise<Result>,
  ) {}

  async settings(): Promise<Record<number, number>> {
    this.serverSettings ??= this.events.take('SETTINGS', ({ event }) => event === 'settings');
    return (await this.serverSettings).settings!;
  }

  /** Opens a unidirectional stream and writes its first bytes. */
  async openUni(...data: wire.Bytes[]): Promise<Stream> {
    const stream = this.stream(await this.call<number>('open_uni'));
    await stream.write(wire.bytes(...data));
    return stream;
  }

  async sendSettings(settings: Record<number, number> = { [wire.H3_DATAGRAM]: 1 }): Promise<void> {
    this.control = await this.openUni(wire.varint(0), wire.settingsFrame(settings));
  }

  /** Writes whole frames on the control stream, or on an HTTP/2 connection. */
  sendControl(data: Buffer, repeat?: number): Promise<void> {
    return this.call('write', { stream: this.control?.id, data, repeat });
  }

  priorityUpdate(stream: number, value: string): Promise<void> {
    return this.sendControl(wire.priorityUpdateFrame(this.httpVersion, stream, value));
  }

  /**
   * Opens a stream with exactly these fields, or with no HEADERS at all. `data` follows them in the
   * same write, unframed. A `stalled` stream is not read past its response.
   */
  async open(headers?: wire.Fields, options: { data?: Buffer; stalled?: boolean } = {}): Promise<Stream> {
    return this.stream(await this.call<number>('open', { headers, ...options }));
  }

  /** Sends a CONNECT to the proxy with its token, changed by `fields`. It does not wait for the response. */
  request(fields: wire.Overrides, options?: { data?: Buffer; stalled?: boolean }): Promise<Stream> {
    return this.open(wire.requestFields(this.proxy, fields), options);
  }

  /** Like `request`, but anything other than 200 is an error. */
  async tunnel(fields: wire.Overrides, options?: { stalled?: boolean }): Promise<Stream> {
    const stream = await this.request(fields, options);
    const { status, headers } = await stream.response();
    if (status !== 200) throw new Error(`the proxy answered ${status}: ${headers['proxy-status']}`);
    return stream;
  }

  udp(target: Endpoint, fields?: wire.Overrides): Promise<Stream> {
    return this.tunnel({ ...wire.udpRequest(target), ...fields });
  }

  /** Opens so many request streams and resets each at once. */
  abandonStreams(count: number): Promise<void> {
    return this.call('abandon', { repeat: count, code: wire.H3.REQUEST_CANCELLED });
  }

  /** Whole QUIC datagrams, sent back to back. */
  sendDatagrams(datagrams: Buffer[], repeat?: number): Promise<void> {
    return this.call('datagrams', { datagrams, repeat });
  }

  /** What follows the first varint, in the next datagram where that is `flow`. */
  async datagram(flow: number, timeout?: number): Promise<Buffer> {
    const matches = (datagram: Buffer) => wire.splitVarint(datagram)[0] === flow;
    return wire.splitVarint(await this.datagrams.take(`a datagram of flow ${flow}`, matches, timeout))[1];
  }

  /**
   * The bytes received since the first call, under `stream ID` and `datagram FLOW/CONTEXT`. From that
   * call on, the client counts what it receives and no longer passes it to the test.
   */
  tally(): Promise<Record<string, number>> {
    return this.call('tally');
  }

  /** Probes a path from a new socket and switches to it. */
  migrate(localAddress?: string): Promise<void> {
    return this.call('migrate', { localAddress });
  }

  close(code = wire.H3.NO_ERROR): Promise<void> {
    return this.call('close', { code });
  }

  /** Waits for the close. `code` is that of an HTTP/3 error or an HTTP/2 GOAWAY. */
  closed(timeout?: number): Promise<ClientEvent> {
    return this.events.take('the connection to close', ({ event }) => event === 'closed', timeout);
  }

  receive(event: ClientEvent): void {
    const ofRequest =
      event.stream !== undefined && (this.httpVersion === '3' ? event.stream % 4 === 0 : event.stream > 0);
    if (ofRequest) this.stream(event.stream!).events.push(event);
    else if (event.event === 'datagram') this.datagrams.push(Buffer.from(event.data!, 'hex'));
    else this.events.push(event);
    if (event.event !== 'closed') return;
    this.closeEvent ??= event;
    const error = new Error(`the connection closed: ${event.reason}`);
    for (const { events } of [this, ...this.streams.values()]) events.end(error);
    this.datagrams.end(error);
  }

  private stream(id: number): Stream {
    if (!this.streams.has(id)) this.streams.set(id, new Stream(this, id));
    return this.streams.get(id)!;
  }
}

/** One process, which may hold many connections. */
export class ScriptedClient {
  private readonly connections: Connection[] = [];

  constructor(
    readonly name: ClientName,
    readonly program: Scripted<ClientEvent>,
  ) {
    program.onEvent = (event) => this.connections[event.conn]!.receive(event);
  }

  async connect(proxy: ProxyEndpoint, { settings, ...options }: ConnectOptions = {}): Promise<Connection> {
    const conn = this.connections.length;
    const call = (op: string, args?: object) => this.program.call<any>(op, { conn, ...args });
    const connection = new Connection(this.name === 'h2' ? '2' : '3', proxy, call);
    this.connections.push(connection);
    const { address, port, caFile } = proxy;
    await call('connect', { address, port, caFile, packetSize: 1350, keepAliveMs: 10_000, ...options });
    if (this.name === 'quic-go' && settings !== false)
      await connection.sendSettings(options.noDatagrams ? (settings ?? {}) : settings);
    // RFC 8441 section 3: Extended CONNECT waits for the server's setting.
    if (this.name === 'h2') await connection.settings();
    return connection;
  }
}

export async function scriptedClient(host: Host, name: ClientName = 'quic-go'): Promise<ScriptedClient> {
  const script = fileURLToPath(new URL(`python/${name}_client.py`, import.meta.url));
  const started =
    name === 'quic-go'
      ? host.spawn(await quicGoProgram('bare-http3'))
      : host.spawn(await pythonProgram('python'), ['-B', script]);
  return new ScriptedClient(name, new Scripted(started));
}
