/** The main thread's part of CONNECT-IP joined to its workers, with lists in place of the TUN and the streams. */
import { serialize } from 'node:v8';
import { formatCidr, parseAddress, parseCidr } from '../../../../../crds/address.js';
import type { TargetRule } from '../../../../../crds/masque-proxy.js';
import type { ChannelReceiver } from '../../../../../dataplane/channel/channel.js';
import { AddressSet } from '../../../../../dataplane/base/address-set.js';
import type { ListedRange } from '../../../../../dataplane/contract/reservations.js';
import { principalOf } from '../../../../../dataplane/policy/principal.js';
import { compileRules, TargetPolicy } from '../../../../../dataplane/policy/target-policy.js';
import { IpTunnels } from '../../../../../dataplane/proxy/control/leases/ip-tunnels.js';
import { LeaseBook } from '../../../../../dataplane/proxy/control/leases/lease-book.js';
import { parseIpRequest } from '../../../../../dataplane/proxy/control/requests/ip-request.js';
import { Refused } from '../../../../../dataplane/proxy/control/requests/refusal.js';
import type { IpToWorker } from '../../../../../dataplane/proxy/messages.js';
import { IpForwarder } from '../../../../../dataplane/proxy/worker/ip/forwarder.js';
import type { Tunnel } from '../../../../../dataplane/proxy/worker/tunnel/tunnel.js';
import { WorkerPolicy } from '../../../../../dataplane/proxy/worker/tunnel/worker-policy.js';
import { dropCounter, limitCounter, type Direction } from '../../../../../dataplane/telemetry/counters.js';
import type { Fields } from '../../../../../dataplane/wire/http-message.js';
import * as capsules from '../../../../../dataplane/wire/ip/capsules.js';

export const block = (cidr: string, draining = false) =>
  ({ id: cidr, cidr, pool: 'clients', egress: 'Masquerade', draining }) as const;

export interface OpenOptions {
  target?: string;
  ipproto?: string;
  /** Makes it a request with the draft's method. The proxy's own name is `proxy`. */
  authority?: string;
  resolved?: string[];
  identity?: string;
  connection?: number;
  worker?: number;
  leaseLimit?: number;
}

export class Client {
  readonly received: { context: number; payload: Buffer; tos: number }[] = [];
  readonly capsules: { type: number; value: Buffer }[] = [];
  /** Payloads that went as capsules, whatever the carrier. */
  readonly onStream: Buffer[] = [];
  fields: Fields = {};
  room = 1300;
  ecn = false;
  closed?: { reason: string; cause?: string };
  /** The proxy has set a timer to end the tunnel. */
  endsAfterMs?: number;
  receiver!: ChannelReceiver;
  tunnel!: Tunnel;

  constructor(readonly streamId: number) {}

  /** From the IP-Address header. */
  get source(): string {
    return JSON.parse(this.fields['ip-address']!);
  }

  /** The newest ADDRESS_ASSIGN, as "request ID: CIDR". */
  get assigned(): string[] {
    const { value } = this.capsules.findLast(({ type }) => type === capsules.ADDRESS_ASSIGN)!;
    return capsules
      .decodeAddressAssign(value)
      .map(({ requestId, cidr }) => `${requestId}: ${formatCidr(cidr)}`);
  }

  send(packet: Buffer, tos = 0, context = 0): void {
    // Away from offset 0, as packets are in the engine's buffer.
    const padded = Buffer.concat([Buffer.alloc(5), packet, Buffer.alloc(5)]);
    this.receiver.onDatagram(context, padded, 5, 5 + packet.length, tos);
  }

  request(requestId: number, ...cidrs: string[]): void {
    const entries = cidrs.map((cidr, i) => ({ requestId: BigInt(requestId + i), cidr: parseCidr(cidr) }));
    this.receiver.onCapsule!(capsules.ADDRESS_REQUEST, capsules.encodeAddresses(entries));
  }

  advertise(...cidrs: string[]): void {
    const routes = AddressSet.parse(...cidrs)
      .ranges()
      .map((range) => ({ ...range, protocol: 0 }));
    this.receiver.onCapsule!(capsules.ROUTE_ADVERTISEMENT, capsules.encodeRoutes(routes));
  }

  take(): Buffer[] {
    return this.received.splice(0).map(({ payload }) => payload);
  }

  close(): void {
    this.tunnel.close('client_closed');
  }
}

export class Rig {
  now = 0;
  /** What was written to the TUN. */
  readonly sent: Buffer[] = [];
  readonly policy = new TargetPolicy();
  readonly book = new LeaseBook(() => this.now);
  readonly tunnels: IpTunnels;
  private readonly workerPolicies = [new WorkerPolicy(), new WorkerPolicy()];
  readonly forwarders: IpForwarder[];
  private readonly clients = new Map<number, Client>();
  private nextTunnel = 1;

  constructor(
    private readonly pools = ['10.77.0.0/24', 'fd77::/120'],
    rules: TargetRule[] = [{ action: 'Allow' }],
  ) {
    const device = {
      send: (bytes: Buffer, start: number, end: number) =>
        void this.sent.push(Buffer.from(bytes.subarray(start, end))),
      handOff: (worker: number, bytes: Buffer, start: number, end: number) =>
        this.arrive(bytes.subarray(start, end), worker),
      close() {},
    };
    this.forwarders = this.workerPolicies.map(
      (policy, worker) =>
        new IpForwarder(
          worker,
          policy,
          (message) => {
            if (message.type === 'address-request') this.tunnels.tunnelMode.requestAddresses(message);
            if (message.type === 'routes') this.tunnels.tunnelMode.advertise(message.tunnel, message.routes);
          },
          () => device,
        ),
    );
    for (const forwarder of this.forwarders) forwarder.setAllowedDscp([46]);
    this.tunnels = new IpTunnels(this.book, {
      send: (worker, message) => this.forwarders[worker]!.handle(structuredClone(message)),
      broadcast: (message) => this.broadcast(message),
      end: (id, ending, afterMs) => {
        const client = this.clients.get(id)!;
        if (afterMs) client.endsAfterMs = afterMs;
        else if (!client.closed) client.tunnel.close(ending);
      },
    });
    this.broadcast({ type: 'device', fd: 0 });
    this.book.setBlocks(
      pools.map((cidr) => block(cidr)),
      pools.map(parseCidr),
    );
    this.setRules(rules);
  }

  setRules(rules: TargetRule[]): void {
    const nodeCidrs = ['198.51.100.1', '2001:db8:2::1'].map(parseCidr);
    this.policy.update({ rules: compileRules(rules), clientCidrs: this.pools.map(parseCidr), nodeCidrs });
    const { snapshot } = this.policy;
    for (const policy of this.workerPolicies)
      policy.update({ ...snapshot, rules: serialize(snapshot.rules) });
  }

  /** From identity to its addresses and networks, as IpControl passes an assignment on. */
  reserve(reservations: Record<string, string[]>, state: ListedRange['state'] = 'active'): void {
    const ranges = Object.entries(reservations).flatMap(([identity, texts]) =>
      texts.map((text): ListedRange => {
        const kind = text.includes('/') ? 'network' : 'address';
        return { identity, kind, cidr: parseCidr(text), pool: 'clients', egress: 'Routed', state };
      }),
    );
    this.tunnels.reservations.set(ranges);
    this.tunnels.reservations.forwarded = AddressSet.ALL;
    this.book.allocator.withhold(this.tunnels.reservations.ranges.map(({ cidr }) => cidr));
    this.tunnels.tunnelMode.reviewClaims();
  }

  /** A packet from the TUN. */
  arrive(packet: Buffer, worker = 0): void {
    this.forwarders[worker]!.onPacket(Buffer.concat([Buffer.alloc(3), packet]), 3, 3 + packet.length);
  }

  open(fields: Fields = {}, options: OpenOptions = {}): Client {
    const { target, ipproto, authority, identity = 'alice', worker = 0, leaseLimit } = options;
    const head = { method: authority ? 'CONNECT-IP' : 'CONNECT', authority, fields };
    const request = parseIpRequest(head, { target, ipproto }, (host) => host === 'proxy');
    const id = this.nextTunnel++;
    const client = new Client(4 * id);
    this.clients.set(id, client);
    const principal = principalOf(identity);
    const holder = {
      tunnel: id,
      worker,
      connection: options.connection ?? -id,
      streamId: 4 * id,
      principal,
      leaseLimit,
    };
    const resolved = (options.resolved ?? []).map((text) => parseAddress(text)!);
    const { grant } = this.tunnels.open(
      request,
      holder,
      resolved,
      this.policy.filterFor(principal, request.host),
    );
    const tunnel: any = {
      grant: { ...grant, tunnel: id, principal, draft: authority !== undefined },
      admitToTarget: () => true,
      admitToClient: () => true,
      countTooLarge() {},
      keepAlive() {},
      close: (reason: string, cause?: string) => {
        client.closed = { reason, cause };
        tunnel.onClose();
        this.tunnels.close(id);
      },
      acceptDatagrams(receiver: ChannelReceiver, acceptance: { fields: Fields }) {
        client.receiver = receiver;
        client.fields = acceptance.fields;
        return {
          get ecn() {
            return client.ecn;
          },
          maxPayload: () => client.room,
          send: (context: number, bytes: Buffer, start: number, end: number, tos: number) =>
            end - start <= client.room &&
            client.received.push({ context, payload: Buffer.from(bytes.subarray(start, end)), tos }) > 0,
          sendOnStream: (_context: number, bytes: Buffer, start: number, end: number) =>
            client.onStream.push(Buffer.from(bytes.subarray(start, end))),
          sendCapsule: (type: number, value: Buffer) => client.capsules.push({ type, value }),
        };
      },
    };
    client.tunnel = tunnel;
    this.forwarders[worker]!.open(tunnel, structuredClone(grant));
    return client;
  }

  /** The status that a request gets. */
  status(fields?: Fields, options?: OpenOptions): number {
    try {
      this.open(fields, options);
      return 200;
    } catch (error) {
      if (error instanceof Refused) return error.refusal.status;
      throw error;
    }
  }

  private broadcast(message: IpToWorker): void {
    for (const forwarder of this.forwarders) forwarder.handle(structuredClone(message));
  }
}

function growth(counter: { value: number }, action: () => unknown): number {
  const before = counter.value;
  action();
  return counter.value - before;
}

export const drops = (direction: Direction, reason: string, action: () => unknown) =>
  growth(dropCounter(direction, reason), action);

export const pastLimit = (limit: string, action: () => unknown) => growth(limitCounter(limit), action);
