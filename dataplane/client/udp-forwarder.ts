/**
 * `masque udp`: local socket -> the sender's own tunnel -> proxy -> target, and back. Each local sender
 * has a tunnel, so that the target tells them apart and each reply finds its way.
 */
import { printable } from '../../crds/terminal-text.js';
import { ECN_MASK, type Endpoint, type PacketReceiver } from '../io/packet.js';
import { UdpSocket } from '../io/udp-socket.js';
import type { ClientChannel } from '../tunnels/client-channel.js';
import { ClientError, messageOf, report, reportError, UsageError } from './client-error.js';
import { withDeadline } from './first-success.js';
import { formatEndpoint, parseListen, parseTarget } from './host-port.js';
import type { ClientReceiver, ProxyLink } from './proxy-link.js';
import { RefusedError } from './refusal.js';
import { udpRequest } from './requests.js';
import { linkToAny, runSession, type SessionUser } from './session.js';
import { loadSettings, type ClientSettings, type TunnelFlags } from './settings.js';

export interface UdpFlags extends TunnelFlags {
  readonly listen?: string;
  readonly ecn?: boolean;
  readonly send?: string;
}

/** Under a proxy's usual 1024 streams. A resolver uses a new port for each query, so the oldest gives way. */
export const MAX_SENDERS = 1000;
/** What a sender may have waiting while its tunnel opens: a first flight of QUIC, several times over. */
export const MAX_WAITING_PACKETS = 64;
/** A sender is forgotten after one to two such periods of silence (RFC 4787 section 4.3: two minutes). */
const SWEEP_INTERVAL_MS = 120_000;
/** A sender that was refused does not ask again for each packet. */
const RETRY_AFTER_MS = 1000;
const REPLY_TIMEOUT_MS = 10_000;

interface Sender {
  readonly id: number;
  tunnel?: UdpTunnel;
  waiting: { payload: Buffer; tos: number }[];
  lastUsed: number;
}

/** One request for the target. It may open before it has a sender. */
class UdpTunnel implements ClientReceiver {
  channel?: ClientChannel;
  sender?: Sender;
  closed = false;

  constructor(
    readonly link: ProxyLink,
    private readonly forwarder: UdpForwarder,
  ) {}

  onDatagram(context: number, bytes: Buffer, start: number, end: number, tos: number): void {
    if (context === 0 && this.sender) this.forwarder.reply(this.sender, bytes, start, end, tos);
  }

  onClose(): void {
    this.closed = true;
    this.channel = undefined;
  }

  close(): void {
    this.channel?.close();
    this.sender = undefined;
    this.onClose();
  }
}

class UdpForwarder implements PacketReceiver, SessionUser {
  readonly socket: UdpSocket;
  private readonly senders = new Map<number, Sender>();
  private link?: ProxyLink;
  /** The tunnel that proved the link, until a sender takes it. */
  private spare?: UdpTunnel;
  /** Counts packets, to order senders by their last use without reading the time. */
  private clock = 0;
  private lastSweep = 0;
  private readonly warned = new Set<string>();

  constructor(
    local: Endpoint,
    private readonly open: (tunnel: UdpTunnel) => Promise<ClientChannel>,
  ) {
    this.socket = UdpSocket.bind(local, this);
    setInterval(() => this.sweep(), SWEEP_INTERVAL_MS).unref();
  }

  async attach(link: ProxyLink): Promise<void> {
    const spare = new UdpTunnel(link, this);
    await this.open(spare);
    this.link = link;
    this.spare = spare;
    for (const sender of this.senders.values()) if (sender.waiting.length > 0) this.connect(sender, link);
  }

  onPacket(bytes: Buffer, start: number, end: number, tos: number): void {
    const sender = this.senders.get(this.socket.sender) ?? this.admit(this.socket.sender);
    sender.lastUsed = ++this.clock;
    const { link } = this;
    if (link?.usable && (sender.tunnel?.link !== link || sender.tunnel.closed)) this.connect(sender, link);
    const channel = sender.tunnel?.channel;
    if (channel) this.send(channel, bytes, start, end, tos);
    else if (sender.waiting.length < MAX_WAITING_PACKETS) {
      sender.waiting.push({ payload: Buffer.from(bytes.subarray(start, end)), tos });
    }
  }

  onError(error: Error): void {
    this.warnOnce(`The local socket failed: ${messageOf(error)}.`);
  }

  reply(sender: Sender, bytes: Buffer, start: number, end: number, tos: number): void {
    // After a move the old tunnel lingers, and its sender's number may by now name another.
    if (this.senders.get(sender.id) !== sender) return;
    sender.lastUsed = ++this.clock;
    this.socket.sendTo(sender.id, bytes, start, end, tos & ECN_MASK);
  }

  private send(channel: ClientChannel, bytes: Buffer, start: number, end: number, tos: number): void {
    if (channel.send(0, bytes, start, end, channel.ecn ? tos & ECN_MASK : 0)) return;
    this.warnOnce('Dropping packets too large for a QUIC datagram. Send smaller ones, or use --capsules.');
  }

  private connect(sender: Sender, link: ProxyLink): void {
    const spare = this.spare?.channel ? this.spare : undefined;
    this.spare = undefined;
    const tunnel = spare ?? new UdpTunnel(link, this);
    tunnel.sender = sender;
    sender.tunnel = tunnel;
    if (spare) return this.flush(sender, tunnel);
    this.open(tunnel).then(
      () => (tunnel.closed ? tunnel.close() : this.flush(sender, tunnel)),
      (error: unknown) => this.refused(sender, tunnel, error),
    );
  }

  private flush(sender: Sender, { channel }: UdpTunnel): void {
    if (!channel) return;
    for (const { payload, tos } of sender.waiting.splice(0))
      this.send(channel, payload, 0, payload.length, tos);
  }

  private refused(sender: Sender, tunnel: UdpTunnel, error: unknown): void {
    if (!(error instanceof ClientError)) throw error;
    const { link } = tunnel;
    // The session finds out whether another endpoint will have us, and ends the program if none will.
    if (error.permanent) link.end('it refuses new tunnels');
    else if (error instanceof RefusedError && error.status === 503) link.end('it is unavailable', true);
    if (!link.usable) return;
    sender.waiting = [];
    setTimeout(() => tunnel.close(), RETRY_AFTER_MS);
    if (this.isNews(error.message)) reportError(error);
  }

  private admit(id: number): Sender {
    if (this.senders.size >= MAX_SENDERS) {
      this.forget([...this.senders.values()].reduce((a, b) => (a.lastUsed <= b.lastUsed ? a : b)));
    }
    const sender: Sender = { id, waiting: [], lastUsed: 0 };
    this.senders.set(id, sender);
    return sender;
  }

  private forget(sender: Sender): void {
    sender.tunnel?.close();
    this.senders.delete(sender.id);
    this.socket.forget(sender.id);
  }

  private sweep(): void {
    for (const sender of this.senders.values()) if (sender.lastUsed <= this.lastSweep) this.forget(sender);
    this.lastSweep = this.clock;
    this.warned.clear();
  }

  private isNews(message: string): boolean {
    return this.warned.size < this.warned.add(message).size;
  }

  private warnOnce(message: string): void {
    if (this.isNews(message)) report(message);
  }
}

async function sendOne(settings: ClientSettings, target: Endpoint, flags: UdpFlags, stop: AbortSignal) {
  const payload = Buffer.from(flags.send ?? '');
  let onReply: (reply: string) => void;
  const reply = new Promise<string>((resolve) => (onReply = resolve));
  const receiver: ClientReceiver = {
    onDatagram: (context, bytes, start, end) => context === 0 && onReply(bytes.toString('utf8', start, end)),
    onClose() {},
  };
  const attach = async (link: ProxyLink): Promise<void> => {
    const head = udpRequest(link.proxy, settings, target, flags.ecn);
    const channel = await link.openChannel(head, receiver, { capsulesOnly: flags.capsules });
    if (channel.send(0, payload, 0, payload.length, 0)) return;
    throw new UsageError(
      `${payload.length} bytes do not fit in a datagram of ${channel.maxPayload(0)}`,
      'Send less, or use --capsules.',
    );
  };
  const link = await linkToAny(settings, { attach }, stop);
  const silent = (): ClientError =>
    new ClientError(
      `The tunnel opened, but ${formatEndpoint(target)} did not reply`,
      'Check that something listens there, and that it answers such a packet.',
    );
  try {
    const lost = link.ended.then(({ draining }) => (draining ? reply : Promise.reject(silent())));
    const text = await withDeadline(Promise.race([reply, lost]), REPLY_TIMEOUT_MS, silent);
    process.stdout.write(`${text.replace(/\n$/, '').split('\n').map(printable).join('\n')}\n`);
  } finally {
    link.close();
  }
}

export async function runUdp(targetText: string, flags: UdpFlags, stop: AbortSignal): Promise<void> {
  const target = parseTarget(targetText);
  const local = parseListen(flags.listen ?? '0');
  const settings = loadSettings({ ...flags, udpTemplate: flags.template }, 'udp');
  if (flags.send !== undefined) return sendOne(settings, target, flags, stop);

  let withoutEcn: ProxyLink | undefined;
  const open = async (tunnel: UdpTunnel): Promise<ClientChannel> =>
    tunnel.link.openChannel(udpRequest(tunnel.link.proxy, settings, target, flags.ecn), tunnel, {
      capsulesOnly: flags.capsules,
      onOpen(channel) {
        tunnel.channel = channel;
        if (!flags.ecn || channel.ecn || withoutEcn === tunnel.link) return;
        withoutEcn = tunnel.link;
        report(`${tunnel.link.proxy.authority} does not offer ECN: packets will travel unmarked.`);
      },
    });

  let forwarder: UdpForwarder;
  try {
    forwarder = new UdpForwarder(local, open);
  } catch (error) {
    throw new ClientError(
      `Cannot listen on ${formatEndpoint(local)}: ${messageOf(error)}`,
      'Choose a free port and an address of this machine with --listen. Ports under 1024 need root.',
    );
  }
  await runSession(settings, forwarder, stop, () =>
    console.log(`Forwarding ${formatEndpoint(forwarder.socket.local)} to ${formatEndpoint(target)}`),
  );
}
