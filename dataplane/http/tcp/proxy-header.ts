/** The header of HAProxy's PROXY protocol, versions 1 and 2, in which a load balancer names the client. */
import { isIP } from 'node:net';
import { type Address, addressFromBytes, formatAddress, parseAddress } from '../../../crds/address.js';
import { unmap } from '../../policy/wrapped-address.js';
import { MalformedError } from '../../wire/malformed.js';
import type { Endpoint } from '../../wire/packet.js';

/** Version 2 could have 64 KiB of extensions, which we skip. Balancers send some tens of bytes. */
export const MAX_HEADER_BYTES = 2048;
const MAX_LINE_BYTES = 107;

const TEXT_SIGNATURE = Buffer.from('PROXY ');
const BINARY_SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const FIXED_BYTES = 16;
/** With the version in the upper four bits. */
const COMMAND = { local: 0x20, proxy: 0x21 };
/** By the byte for the family and transport: TCP over IPv4, and over IPv6. */
const ADDRESS_BYTES: Partial<Record<number, number>> = { 0x11: 4, 0x21: 16 };
/** Unspecified, UDP and Unix sockets, for which the connection's own address stands. */
const OTHER_TRANSPORTS = [0x00, 0x12, 0x22, 0x31, 0x32];
const LINE = /^PROXY TCP([46]) (\S+) (\S+) (0|[1-9]\d{0,4}) (0|[1-9]\d{0,4})$/;

export interface ProxyHeader {
  readonly length: number;
  /** Left out where the balancer speaks for itself, as in a health check. */
  readonly client?: Endpoint;
}

/** A balancer with a dual-stack socket gives an IPv4 client in the mapped form. */
const textOf = (address: Address): string => formatAddress(unmap(address));

const agrees = (bytes: Buffer, signature: Buffer): boolean =>
  bytes.subarray(0, signature.length).equals(signature.subarray(0, bytes.length));

export const mayBeProxyHeader = (bytes: Buffer): boolean =>
  agrees(bytes, TEXT_SIGNATURE) || agrees(bytes, BINARY_SIGNATURE);

/** Undefined until `bytes` hold all of it. Throws a MalformedError, whose message quotes none of them. */
export function readProxyHeader(bytes: Buffer): ProxyHeader | undefined {
  if (agrees(bytes, TEXT_SIGNATURE)) return readLine(bytes);
  if (agrees(bytes, BINARY_SIGNATURE)) return readBinary(bytes);
  throw new MalformedError('a source in spec.loadBalancer.proxyProtocolFrom sent no PROXY header');
}

function readLine(bytes: Buffer): ProxyHeader | undefined {
  const end = bytes.subarray(0, MAX_LINE_BYTES).indexOf('\r\n');
  if (end < 0 && bytes.length < MAX_LINE_BYTES) return undefined;
  if (end < 0) throw new MalformedError(`the PROXY header's line is longer than ${MAX_LINE_BYTES} bytes`);
  const line = bytes.toString('latin1', 0, end);
  const length = end + 2;
  if (/^PROXY UNKNOWN( |$)/.test(line)) return { length };

  const [, version, source = '', destination = '', port, destinationPort] = LINE.exec(line) ?? [];
  const address = parseAddress(source);
  const sameFamily = [source, destination].every((text) => isIP(text) === Number(version));
  if (!address || !sameFamily || Math.max(Number(port), Number(destinationPort)) > 0xffff) {
    throw new MalformedError('the PROXY header does not have two addresses of its family and two ports');
  }
  return { length, client: { address: textOf(address), port: Number(port) } };
}

function readBinary(bytes: Buffer): ProxyHeader | undefined {
  if (bytes.length < FIXED_BYTES) return undefined;
  const [command, transport] = [bytes[12]!, bytes[13]!];
  const length = FIXED_BYTES + bytes.readUInt16BE(14);
  if (command !== COMMAND.local && command !== COMMAND.proxy) {
    throw new MalformedError('the PROXY header has an unknown version or command');
  }
  if (length > MAX_HEADER_BYTES) {
    throw new MalformedError(`the PROXY header is longer than ${MAX_HEADER_BYTES} bytes`);
  }
  if (bytes.length < length) return undefined;
  if (command === COMMAND.local || OTHER_TRANSPORTS.includes(transport)) return { length };

  const size = ADDRESS_BYTES[transport];
  if (!size) throw new MalformedError('the PROXY header has an unknown family or transport');
  const ports = FIXED_BYTES + 2 * size;
  if (length < ports + 4) throw new MalformedError('the PROXY header is too short for its addresses');
  const address = textOf(addressFromBytes(bytes.subarray(FIXED_BYTES, FIXED_BYTES + size)));
  return { length, client: { address, port: bytes.readUInt16BE(ports) } };
}
