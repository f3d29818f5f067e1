import { describe, expect, it } from 'vitest';
import { MAX_HEADER_BYTES, readProxyHeader } from '../../../dataplane/http/tcp/proxy-header.js';
import { binaryHeader } from '../../fuzz/targets/proxy-header.js';

const line = (text: string) => Buffer.from(`PROXY ${text}\r\n`);
const IPV4 = Buffer.from('c0000207c000020104d201bb', 'hex');
const padded = (length: number) => Buffer.concat([IPV4], length - 16);
const CLIENT = { address: '192.0.2.7', port: 1234 };

describe('a PROXY header', () => {
  it.each<[string, Buffer, object | undefined]>([
    ['a line', line('TCP4 192.0.2.7 192.0.2.1 1234 443'), CLIENT],
    ['a line for IPv6', line('TCP6 2001:DB8:0::7 ::1 65535 0'), { address: '2001:db8::7', port: 65_535 }],
    ['a mapped address', line('TCP6 ::ffff:192.0.2.7 ::ffff:192.0.2.1 1234 443'), CLIENT],
    ['UNKNOWN', line('UNKNOWN and anything'), undefined],
    ['version 2', binaryHeader(0x21, 0x11, IPV4), CLIENT],
    ['extensions up to the limit', binaryHeader(0x21, 0x11, padded(MAX_HEADER_BYTES)), CLIENT],
    ['LOCAL', binaryHeader(0x20, 0x11, IPV4), undefined],
    ['UDP', binaryHeader(0x21, 0x12, IPV4), undefined],
  ])('is read once it is whole: %s', (_, header, client) => {
    for (let length = 0; length < header.length; length++)
      expect(readProxyHeader(header.subarray(0, length))).toBeUndefined();
    expect(readProxyHeader(Buffer.concat([header, Buffer.of(22, 3)]))).toEqual({
      length: header.length,
      client,
    });
  });

  it.each<[string, Buffer]>([
    ['sent no PROXY header', Buffer.of(22)],
    ['longer than 107', line(`UNKNOWN ${'x'.repeat(92)}`)],
    ['two addresses', line('TCP4 2001:db8::7 192.0.2.1 1 2')],
    ['two addresses', line('TCP4 192.0.2.07 192.0.2.1 1 2')],
    ['two addresses', line('TCP6 fe80::1%eth0 ::1 1 2')],
    ['two ports', line('TCP4 192.0.2.7 192.0.2.1 65536 2')],
    ['two ports', line('TCP4 192.0.2.7 192.0.2.1 01 2')],
    ['two ports', line('TCP4 192.0.2.7 192.0.2.1 1 2\n')],
    ['version or command', binaryHeader(0x31, 0x11, IPV4)],
    ['family or transport', binaryHeader(0x21, 0x41, IPV4)],
    ['too short', binaryHeader(0x21, 0x21, IPV4)],
    ['longer than 2048', binaryHeader(0x21, 0x11, padded(MAX_HEADER_BYTES + 1)).subarray(0, 16)],
  ])('is refused: %s (%#)', (cause, header) => expect(() => readProxyHeader(header)).toThrow(cause));
});
