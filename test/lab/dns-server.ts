import ipaddr from 'ipaddr.js';
import type { Host } from './host.js';
import { hostPort } from './network.js';
import type { Endpoint } from './targets.js';

export type DnsAnswer =
  | string[]
  | { addresses: string[]; ttl?: number; after?: Promise<unknown> | ((family: 4 | 6) => unknown) }
  | 'silent'
  | 'servfail';

export interface DnsServer extends Endpoint {
  /** As `spec.dns.servers` takes it. */
  server: string;
  /** By lower-case name or `*.suffix`. May be changed at any time. Other names do not exist. */
  records: Record<string, DnsAnswer>;
  queries: { name: string; type: number }[];
}

const HEADER_BYTES = 12;
const ADDRESS_BYTES_BY_TYPE: Record<number, number> = { 1: 4, 28: 16 };
const RCODE = { ok: 0, servfail: 2, nxdomain: 3 };

function readQuestion(query: Buffer) {
  const labels: string[] = [];
  let at = HEADER_BYTES;
  for (; query[at]; at += query[at]! + 1) labels.push(query.toString('latin1', at + 1, at + 1 + query[at]!));
  return { name: labels.join('.').toLowerCase(), type: query.readUInt16BE(at + 1), end: at + 5 };
}

function record(type: number, ttl: number, address: number[]): Buffer {
  const head = Buffer.from([0xc0, HEADER_BYTES, 0, type, 0, 1, 0, 0, 0, 0, 0, address.length]);
  head.writeUInt32BE(ttl, 6);
  return Buffer.concat([head, Buffer.from(address)]);
}

/** Answers A and AAAA queries over UDP, in the test's own process. */
export async function dnsServer(
  host: Host,
  address: string,
  records: Record<string, DnsAnswer>,
  port = 0,
): Promise<DnsServer> {
  const socket = await host.udpSocket(address, port);
  const queries: DnsServer['queries'] = [];
  let open = true;
  socket.on('close', () => (open = false));
  socket.on('message', async (query, sender) => {
    const { name, type, end } = readQuestion(query);
    queries.push({ name, type });
    const found = records[name] ?? records[name.replace(/^[^.]*/, '*')];
    if (found === 'silent') return;
    const rcode = !found ? RCODE.nxdomain : found === 'servfail' ? RCODE.servfail : RCODE.ok;
    const answer =
      typeof found !== 'object' ? { addresses: [] } : Array.isArray(found) ? { addresses: found } : found;
    await (typeof answer.after === 'function' ? answer.after(type === 1 ? 4 : 6) : answer.after);
    const answers = answer.addresses
      .map((text) => ipaddr.parse(text).toByteArray())
      .filter((bytes) => bytes.length === ADDRESS_BYTES_BY_TYPE[type])
      .map((bytes) => record(type, answer.ttl ?? 60, bytes));
    const header = Buffer.from([
      query[0]!,
      query[1]!,
      0x85,
      0x80 | rcode,
      0,
      1,
      0,
      answers.length,
      0,
      0,
      0,
      0,
    ]);
    if (open)
      socket.send([header, query.subarray(HEADER_BYTES, end), ...answers], sender.port, sender.address);
  });
  const bound = socket.address().port;
  return { address, port: bound, server: hostPort(address, bound), records, queries };
}
