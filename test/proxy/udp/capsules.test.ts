import { describe, expect, it } from 'vitest';
import { bytes, CAPSULE, datagramCapsule, H3, tlv, varint, type Stream } from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, openReturnPath, shared } from '../stage.js';

const UNKNOWN = 0x29 * 1000 + 0x17; // RFC 9297 section 5.4 reserves these for grease
const HTTP2_PROTOCOL_ERROR = 0x1;
const reply = async (tunnel: Stream) => String((await tunnel.datagramCapsule()).payload);

describe.runIf(canRun('capsules', 'go', 'python3'))('capsules', () => {
  const stage = shared(loopbackStage);

  describe.each(['3', '2'])('on HTTP/%s', (version) => {
    const on = shared(async () => ({
      connection: await (version === '3' ? stage.connect() : stage.connectHttp2()),
    }));
    const open = () => on.connection.udp(stage.echo);

    it('may be split anywhere', async () => {
      const [tunnel, other] = [await open(), await open()];
      const long = 'x'.repeat(70); // so that the length takes two bytes
      const all = bytes(tlv(UNKNOWN, 'skipped'), datagramCapsule(long), datagramCapsule('last'));
      for (let cut = 1; cut < all.length; cut++) {
        await tunnel.send(all.subarray(0, cut));
        await other.echo('so that the halves arrive apart');
        await tunnel.send(all.subarray(cut));
        expect([await reply(tunnel), await reply(tunnel)]).toEqual([long, 'last']);
      }
    });

    it('may have varints longer than they need be', async () => {
      const tunnel = await open();
      await tunnel.send(bytes(varint(0, 8), varint(6, 4), varint(0, 2), 'long'));
      expect(await reply(tunnel)).toBe('long');
    });

    it('carry payloads that no datagram could', async () => {
      const large = 'x'.repeat(60_000);
      expect(await (await open()).echo(large, 'capsule')).toBe(large);
    });

    it('of an unknown type are skipped, however long', async () => {
      const tunnel = await open();
      await tunnel.send(bytes(varint(UNKNOWN), varint(4 << 20)));
      await tunnel.send(Buffer.alloc(16_384), 256);
      expect(await tunnel.echo('after', 'capsule')).toBe('after');
    });

    it('of an unknown context are dropped and counted', async () => {
      const tunnel = await open();
      const drops = await stage.watch('masque_dropped_packets_total', { direction: 'to_target' });
      await tunnel.send(datagramCapsule('unknown', 2));
      expect(await tunnel.echo('known', 'capsule')).toBe('known');
      expect(await drops.grown()).toBe(1);
    });

    it.each([
      ['cut short by the end of the stream', datagramCapsule('payload').subarray(0, 5), true],
      ['with half a type at the end of the stream', varint(UNKNOWN).subarray(0, 1), true],
      ['a DATAGRAM longer than UDP allows', datagramCapsule(Buffer.alloc(65_528)), false],
      [
        'a CONTEXT_PRIORITY with half a context ID',
        tlv(CAPSULE.CONTEXT_PRIORITY, varint(64).subarray(0, 1)),
        false,
      ],
    ])('end their own stream only when malformed: %s', async (_, malformed, thenEnd) => {
      const [tunnel, other] = [await open(), await open()];
      await tunnel.send(malformed).catch(() => {}); // the reset may overtake the write
      if (thenEnd) await tunnel.end();
      expect(version === '3' ? [H3.MESSAGE_ERROR, H3.DATAGRAM_ERROR] : [HTTP2_PROTOCOL_ERROR]).toContain(
        await tunnel.ended(),
      );
      expect(await other.echo('undisturbed')).toBe('undisturbed');
    });
  });

  it('may lie in HTTP/3 frames that are split anywhere, among unknown frames', async () => {
    const connection = await stage.connect();
    const [tunnel, other] = [await connection.udp(stage.echo), await connection.udp(stage.echo)];
    const all = bytes(tlv(0x1f * 1000 + 0x21, 'grease'), tlv(0, ''), tlv(0, datagramCapsule('split')));
    for (const byte of all) {
      await tunnel.write(Buffer.of(byte));
      await other.echo('so that the bytes arrive apart');
    }
    expect(await reply(tunnel)).toBe('split');
  });

  it('carry the replies exactly while the client last used them', async () => {
    const tunnel = await stage.udp();
    for (const via of ['datagram', 'capsule', 'capsule', 'datagram', 'capsule'])
      expect(await tunnel.echo(via, via)).toBe(via);
    expect([...tunnel.events.items, ...tunnel.connection.datagrams.items]).toEqual([]);
  });

  it.each([
    ['H3_DATAGRAM', { settings: {} }],
    ['QUIC datagrams', { noDatagrams: true }],
  ])('carry the replies of a client without %s', async (_, options) => {
    const { tunnel, back } = await openReturnPath(await stage.connect(options), stage.echo, {}, 'capsule');
    await stage.echo.send(back, [{ data: bytes('unasked') }]);
    expect(await reply(tunnel)).toBe('unasked');
  });
});
