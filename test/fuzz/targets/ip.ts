/** IP headers, fragments, and the ICMP messages that we read and make. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import {
  checksum,
  completeChecksum,
  payloadChecksum,
  rewriteTos,
  sealPayload,
} from '../../../dataplane/wire/ip/checksum.js';
import { IPV4_MIN_MTU, writeFragment } from '../../../dataplane/wire/ip/fragments.js';
import {
  buildIcmpError,
  buildProbeReply,
  isIcmpError,
  isLinkProbe,
  readQuote,
} from '../../../dataplane/wire/ip/icmp.js';
import { IpPacket } from '../../../dataplane/wire/ip/ip-packet.js';
import { someBytes, type Target } from '../target.js';

const hex = (text: string) => Buffer.from(text, 'hex');
const V6_HOST = '20010db8000000000000000000000001';
const V6_ALL_NODES = 'ff020000000000000000000000000001';

const payload = fc
  .tuple(fc.constantFrom(0, 3, 8, 128), someBytes(90, 19))
  .map(([type, rest]) => Buffer.of(type, ...rest));

const ipv4 = fc
  .tuple(
    fc.constantFrom(1, 6, 17, 50),
    fc.constantFrom('', '01010100', '8307040000000100'),
    fc.constantFrom('0000', '4000', '2000', '0003'),
    payload,
  )
  .map(([protocol, options, flags, content]) => {
    const header = hex(`450000000000${flags}40000000c0000201c6336402${options}`);
    header[0] = 0x40 | (header.length / 4);
    header[9] = protocol;
    return Buffer.concat([header, content]);
  });

const ipv6 = fc
  .tuple(
    fc.array(fc.constantFrom(0, 43, 44, 51, 60), { maxLength: 3 }),
    fc.constantFrom(6, 17, 58),
    fc.constantFrom(V6_HOST, V6_ALL_NODES),
    payload,
  )
  .map(([chain, protocol, destination, content]) => {
    const [first, ...next] = [...chain, protocol];
    const header = hex(`6000000000000040${V6_HOST}${destination}`);
    header[6] = first!;
    return Buffer.concat([header, ...next.map((type) => Buffer.of(type, 0, 0, 0, 0, 0, 0, 0)), content]);
  });

/** Damage seldom leaves a right length and checksum, and nothing deeper is reached without them. */
function mended(input: Buffer): Buffer {
  const bytes = Buffer.from(input);
  if (bytes.length >= 20 && bytes[0]! >> 4 === 4) bytes.writeUInt16BE(bytes.length, 2);
  else if (bytes.length >= 40) bytes.writeUInt16BE(bytes.length - 40, 4);
  const packet = new IpPacket();
  if (packet.parse(bytes, 0, bytes.length) && packet.isIcmp && packet.end - packet.payload >= 4)
    sealPayload(packet, 2);
  return bytes;
}

function errorAbout(input: Buffer): Buffer {
  const [cause, out] = [new IpPacket(), Buffer.alloc(1280)];
  const length = cause.parse(input, 0, input.length) && buildIcmpError(cause, 'too-big', out, 1280);
  return length ? out.subarray(0, length) : input;
}

function parsed(bytes: Buffer, length: number): IpPacket {
  const packet = new IpPacket();
  assert(packet.parse(bytes, 0, length), 'we made a packet that we cannot read');
  return packet;
}

function checkReplies(packet: IpPacket, out: Buffer): string {
  const quoted = new IpPacket();
  if (isIcmpError(packet)) {
    assert.equal(buildIcmpError(packet, 'prohibited', out), 0, 'an error answers an error');
    if (!readQuote(packet, quoted)) return 'an ICMP error, refused';
    assert(quoted.payload <= packet.end);
    return `an ICMP error ${quoted.destinationPort >= 0 ? 'with' : 'without'} ports`;
  }
  if (isLinkProbe(packet)) {
    assert.equal(payloadChecksum(parsed(out, buildProbeReply(packet, out))), 0);
    return 'a link probe';
  }
  const length = buildIcmpError(packet, 'too-big', out, 1280);
  assert(length <= 1280);
  if (length > 0)
    assert(readQuote(parsed(out, length), quoted), 'we made an ICMP error that we would refuse');
  return `IPv${packet.version}, fragment: ${packet.fragment}`;
}

function checkFragments(packet: IpPacket, out: Buffer): void {
  const pieces = [];
  for (let offset = 0; offset < packet.end - packet.payload; offset += pieces.at(-1)!.length) {
    const length = writeFragment(packet, offset, IPV4_MIN_MTU, out);
    assert(length <= IPV4_MIN_MTU && checksum(out, 0, 20) === 0);
    pieces.push(Buffer.from(out.subarray(20, length)));
  }
  assert(Buffer.concat(pieces).equals(packet.bytes.subarray(packet.payload, packet.end)));
}

/** The packet lies among other bytes, as in a batch. They must not matter, and must not change. */
function examine(input: Buffer, filler: number): string {
  const margin = Buffer.alloc(64, filler);
  const bytes = Buffer.concat([margin, input, margin]);
  const packet = new IpPacket();
  if (!packet.parse(bytes, margin.length, margin.length + input.length)) return 'refused';
  assert(packet.start < packet.payload && packet.payload <= packet.end);
  const out = Buffer.allocUnsafe(Math.max(1280, input.length));
  const outcome = checkReplies(packet, out);
  const facts = [packet.protocol, packet.sourcePort, packet.destinationPort, packet.sourceRouted];
  if (packet.mayFragment && packet.length > IPV4_MIN_MTU) checkFragments(packet, out);
  if (packet.fragment === 'none') facts.push(completeChecksum(packet));
  rewriteTos(packet, 3);
  assert(margin.equals(bytes.subarray(0, packet.start)) && margin.equals(bytes.subarray(packet.end)));
  return `${outcome}|${facts.join()}`;
}

const packets = fc.oneof(ipv4, ipv6).map(mended);

export const target: Target = {
  inputs: fc.oneof(packets, packets, packets.map(errorAbout)),
  check(input) {
    examine(input, 0);
    const result = examine(mended(input), 0);
    assert.equal(examine(mended(input), 0xff), result);
    return result.split('|')[0]!;
  },
};
