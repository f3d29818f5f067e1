/** How to ask for each kind of tunnel, and how to see that it carries a packet. */
import { randomBytes } from 'node:crypto';
import { addressToBytes, parseAddress, type Cidr } from '../../crds/address.js';
import type { RequestStream } from '../../dataplane/http/request-stream.js';
import {
  BIND_FIELDS,
  COMPRESSION_ACK,
  COMPRESSION_ASSIGN,
  encodeAssign,
  encodePeer,
} from '../../dataplane/wire/bound-udp.js';
import type { HttpVersion, RequestHead, ResponseHead } from '../../dataplane/wire/http-message.js';
import { ADDRESS_ASSIGN, decodeAddressAssign } from '../../dataplane/wire/ip/capsules.js';
import { writeHeader } from '../../dataplane/wire/ip/checksum.js';
import { hostPort } from '../lab/network.js';
import type { ChurnTargets } from './churn.js';

/** The product's client is loaded from dist/, where its addon is. */
export const built = (module: string) =>
  import(new URL(`../../dist/dataplane/${module}.js`, import.meta.url).href);

const { openClientChannel, ecnRequestFields }: typeof import('../../dataplane/client/client-channel.js') =
  await built('client/client-channel');

export interface Events {
  onEcho(): void;
  onClose(): void;
}

export interface Attempt {
  head: Omit<RequestHead, 'fields'> & Partial<RequestHead>;
  /** Takes over the stream of a tunnel that has opened. Returns the function that sends a packet. */
  attach(stream: RequestStream, request: RequestHead, response: ResponseHead, events: Events): () => void;
}

const UDP = 17;
const ECT_0 = 2;

function datagrams(payload: (source?: Cidr) => Buffer | undefined, capsulesOnly = false): Attempt['attach'] {
  return (stream, request, response, { onEcho, onClose }) => {
    let source: Cidr | undefined;
    const send = () => {
      const packet = payload(source);
      if (packet) channel.send(0, packet, 0, packet.length, ECT_0);
    };
    const onCapsule = (_: number, value: Buffer) => {
      source = decodeAddressAssign(value).find(({ cidr }) => cidr.version === 4)?.cidr;
      send();
    };
    const receiver = { onDatagram: onEcho, onClose, capsuleTypes: [ADDRESS_ASSIGN], onCapsule };
    const channel = openClientChannel(stream, request, response, receiver, { capsulesOnly });
    return send;
  };
}

/** Registers the echo as a compressed peer, and sends once that is acknowledged. */
function throughContext(peer: Buffer, payload: Buffer): Attempt['attach'] {
  return (stream, request, response, { onEcho, onClose }) => {
    const send = () => void channel.send(2, payload, 0, payload.length, 0);
    const receiver = { onDatagram: onEcho, onClose, capsuleTypes: [COMPRESSION_ACK], onCapsule: send };
    const channel = openClientChannel(stream, request, response, receiver);
    channel.addContext(2);
    channel.sendCapsule(COMPRESSION_ASSIGN, encodeAssign(2, peer));
    return send;
  };
}

/** With no content to send, opening is all that is checked. */
function onStream(content?: Buffer): Attempt['attach'] {
  return (stream, _request, _response, { onEcho, onClose }) => {
    stream.receiver = { onData: onEcho, onEnd: () => stream.end(), onWritable() {}, onClose };
    return () => (content ? stream.write(content, 0, content.length) : onEcho());
  };
}

/** Its checksum is 0, which IPv4 allows and flow forwarding fills in. */
function udpSegment(port: number, payload: Buffer): Buffer {
  const header = Buffer.alloc(8);
  header.writeUInt16BE(40_000, 0);
  header.writeUInt16BE(port, 2);
  header.writeUInt16BE(8 + payload.length, 4);
  return Buffer.concat([header, payload]);
}

function ipv4Packet(source: Cidr, target: string, segment: Buffer): Buffer {
  const addresses = [source, parseAddress(target)!].map(addressToBytes);
  const packet = Buffer.concat([Buffer.alloc(12), ...addresses, segment]);
  writeHeader(packet, 4, UDP, segment.length);
  return packet;
}

function extended(kind: 'udp' | 'ip', target: string, last: number | '*', fields = {}): Attempt['head'] {
  const path = `/.well-known/masque/${kind}/${encodeURIComponent(target)}/${last}/`;
  const all = { 'capsule-protocol': '?1', ...fields };
  return { method: 'CONNECT', protocol: `connect-${kind}`, scheme: 'https', path, fields: all };
}

export const PROHIBITED: Attempt['head'] = extended('udp', '203.0.113.9', 9);

/** The draft methods do not exist on HTTP/1.1. */
export function tunnelKinds(targets: ChurnTargets, version: HttpVersion): Record<string, () => Attempt> {
  const { ipv4, ipv6, name = ipv4, udpPort, tcpPort } = targets;
  const hello = Buffer.from('hello');
  const udp =
    (host: string, fields = {}, capsulesOnly = false) =>
    () => ({
      head: extended('udp', host, udpPort, fields),
      attach: datagrams(() => hello, capsulesOnly),
    });
  const tcp = (host: string) => () => ({
    head: { method: 'CONNECT', authority: hostPort(host, tcpPort) },
    attach: onStream(hello),
  });
  const flow = (host: string, withConnId: boolean) => () => {
    const id = randomBytes(8);
    const connId = withConnId && { 'conn-id': `:${id.toString('base64')}:;offset=8;length=8` };
    return {
      head: extended('ip', host, UDP, { 'ip-protocol': String(UDP), ...connId }),
      attach: datagrams(() => udpSegment(udpPort, id)),
    };
  };
  const draft = { scheme: 'masque', path: '/' };
  return {
    udp: udp(ipv4),
    'udp on IPv6, in capsules': udp(ipv6, {}, true),
    'udp by name': udp(name),
    'udp with ECN and a priority': udp(ipv4, { ...ecnRequestFields(), priority: 'u=5, du=1' }),
    ...(targets.bound && {
      bound: () => ({
        head: extended('udp', '*', '*', BIND_FIELDS),
        attach: throughContext(encodePeer(parseAddress(ipv4)!, udpPort), hello),
      }),
    }),
    tcp: tcp(ipv4),
    'tcp on IPv6': tcp(ipv6),
    ip: () => ({
      head: extended('ip', '*', '*'),
      attach: datagrams((source) => source && ipv4Packet(source, ipv4, udpSegment(udpPort, hello))),
    }),
    'flow on IPv6': flow(ipv6, false),
    'flow with a Conn-ID': flow(ipv4, true),
    ...(version !== '1.1' && {
      'draft CONNECT-UDP': () => ({
        head: { ...draft, method: 'CONNECT-UDP', authority: hostPort(ipv4, udpPort) },
        attach: onStream(Buffer.from([0, hello.length, ...hello])), // A stream chunk of type 0.
      }),
      'draft CONNECT-IP': () => ({
        head: { ...draft, method: 'CONNECT-IP', fields: { 'ip-version': '6' } },
        attach: onStream(),
      }),
    }),
  };
}
