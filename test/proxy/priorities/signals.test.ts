/** What each priority signal means, as the admin API shows it. shares.test.ts shows what it does. */
import { parseDictionary } from 'structured-headers';
import { describe, expect, it } from 'vitest';
import { DEADLINE_MS, testLab, udpTarget } from '../../lab/vitest.js';
import {
  bytes,
  CAPSULE,
  priorityUpdateFrame,
  tlv,
  udpRequest,
  varint,
  type Overrides,
  type Stream,
} from '../../peers/index.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared, type Stage } from '../stage.js';

const DEFAULTS = { urgency: 3, incremental: false, datagramUrgency: 3 };
const ECN_CONTEXTS = { 'ecn-dscp-context-id': '(0 0 2 4 6)' };

const MEANINGS: [field: string | undefined, meaning: object][] = [
  [undefined, { incremental: true }],
  ['', {}],
  ['u=0', { urgency: 0, datagramUrgency: 0 }],
  ['u=5, i', { urgency: 5, incremental: true, datagramUrgency: 5 }],
  ['u=0, du=2', { urgency: 0, datagramUrgency: 2 }],
  ['du=7, i=?0', { datagramUrgency: 7 }],
  ['u=1, u=6', { urgency: 6, datagramUrgency: 6 }],
  ['u=1;note=x, visible, other=(1 2)', { urgency: 1, datagramUrgency: 1 }],
  ['u=8, du=-1, i', { incremental: true }],
  ['u=2, du=8', { urgency: 2, datagramUrgency: 2 }],
  ['u="1", du=1.5, i=1', {}],
  ['u=1.0, du=(1)', {}],
  ['u, du=high', {}],
  ['u=1, ???', { incremental: true }],
];

/** Waits until the newest tunnel's context has this priority. */
async function expectPriority({ proxy }: Stage, expected: object, context = 0): Promise<void> {
  const find = async () => {
    const items = await proxy.admin.items('priorities?limit=1000');
    const newest = (await proxy.admin.items('tunnels?limit=1000'))
      .sort((a, b) => a.openedAt.localeCompare(b.openedAt))
      .at(-1);
    return items.find((item) => item.tunnel === newest.id && item.context === context);
  };
  await expect.poll(find, { timeout: DEADLINE_MS }).toMatchObject({ ...DEFAULTS, ...expected });
}

const contextPriority = (tunnel: Stream, context: number, value: string) =>
  tunnel.sendCapsule(CAPSULE.CONTEXT_PRIORITY, varint(context), value);

describe.runIf(canRun('priority signals', 'go', 'python3'))('priority signals', () => {
  const stage = shared(loopbackStage);

  describe.each(['3', '2'] as const)('on HTTP/%s', (version) => {
    const on = shared(async () => ({
      connection: await (version === '3' ? stage.connect() : stage.connectHttp2()),
    }));
    const open = (priority?: string, fields?: Overrides) =>
      on.connection.udp(stage.echo, { priority, ...fields });

    it.each(MEANINGS)('reads the header %j', async (field, meaning) => {
      const tunnel = await open(field);
      await expectPriority(stage, meaning);
      expect(await tunnel.echo('works')).toBe('works');
    });

    it('joins a header that comes in two lines', async () => {
      const fields = Object.entries({
        ':method': 'CONNECT',
        ':authority': stage.proxy.authority,
        ...udpRequest(stage.echo),
      });
      const more = [
        ['proxy-authorization', `Bearer ${stage.proxy.token}`],
        ['priority', 'u=1'],
        ['priority', 'du=6'],
      ];
      await (await on.connection.open([...fields, ...more] as [string, string][])).response();
      await expectPriority(stage, { urgency: 1, datagramUrgency: 6 });
    });

    it('raises a background request from u=7 to u=0 by PRIORITY_UPDATE', async () => {
      const tunnel = await open('u=7');
      await expectPriority(stage, { urgency: 7, datagramUrgency: 7, signal: 'header' });
      await on.connection.priorityUpdate(tunnel.id, 'u=0');
      await expectPriority(stage, { urgency: 0, datagramUrgency: 0, signal: 'priority_update' });
    });

    it('takes a PRIORITY_UPDATE as a complete set', async () => {
      const tunnel = await open('u=1, i, du=6');
      await on.connection.priorityUpdate(tunnel.id, 'u=9, unknown=1');
      await expectPriority(stage, { signal: 'priority_update' });
    });

    it('keeps the newest PRIORITY_UPDATE that comes before its request, above the header', async () => {
      const previous = await open();
      const next = previous.id + (version === '3' ? 4 : 2);
      await on.connection.priorityUpdate(next, 'u=6');
      await on.connection.priorityUpdate(next, 'u=1, du=2');
      await previous.echo('so they have arrived');
      await open('u=7');
      await expectPriority(stage, { urgency: 1, datagramUrgency: 2 });
    });

    it('discards a PRIORITY_UPDATE for a closed stream', async () => {
      const closed = await open();
      await closed.end();
      await closed.ended();
      await on.connection.priorityUpdate(closed.id, 'u=0');
      expect(await (await open()).echo('works')).toBe('works');
    });

    it('gives one context a priority of its own, and the others follow their request', async () => {
      const tunnel = await open('u=5, du=6', ECN_CONTEXTS);
      await contextPriority(tunnel, 4, 'du=1');
      await expectPriority(stage, { datagramUrgency: 1, signal: 'context_priority' }, 4);
      await expectPriority(stage, { urgency: 5, datagramUrgency: 6 }, 0);
      await on.connection.priorityUpdate(tunnel.id, 'u=2');
      await expectPriority(stage, { urgency: 2, datagramUrgency: 2 }, 0);
      await expectPriority(stage, { datagramUrgency: 1 }, 4);
    });

    it('takes a CONTEXT_PRIORITY as a complete set', async () => {
      const tunnel = await open('u=5, du=6');
      await contextPriority(tunnel, 0, 'u=1');
      await expectPriority(stage, { urgency: 1, datagramUrgency: 1 });
      await contextPriority(tunnel, 0, '');
      await expectPriority(stage, { signal: 'context_priority' });
    });

    it('ignores and counts a value that does not parse', async () => {
      const ignored = await stage.watch('masque_ignored_priority_signals_total');
      const tunnel = await open('u=1');
      await contextPriority(tunnel, 0, 'u=7, ???');
      await on.connection.priorityUpdate(tunnel.id, 'u=7, ???');
      expect(await ignored.grown(2)).toBe(2);
      await expectPriority(stage, { urgency: 1, datagramUrgency: 1 });
    });

    it('sends no priority frame or capsule of its own', async () => {
      const tunnel = await open('u=1');
      await contextPriority(tunnel, 0, 'u=2');
      await on.connection.priorityUpdate(tunnel.id, 'u=4');
      expect(await tunnel.echo('only this', 'capsule')).toBe('only this');
      expect(
        [...tunnel.events.items, ...on.connection.events.items].filter(({ event }) => event === 'frame'),
      ).toEqual([]);
    });
  });

  it('sends SETTINGS_NO_RFC7540_PRIORITIES in its first SETTINGS frame', async () => {
    expect(await (await stage.connectHttp2()).settings()).toMatchObject({ 0x9: 1 });
  });

  it('takes du from a client that has no datagrams', async () => {
    const tunnel = await (
      await stage.connect({ noDatagrams: true })
    ).udp(stage.echo, { priority: 'u=0, du=2' });
    expect(await tunnel.echo('works', 'capsule')).toBe('works');
  });

  it('keeps the newest CONTEXT_PRIORITY that comes before its context exists', async () => {
    const early = ['du=6', 'du=1'].map((value) => tlv(CAPSULE.CONTEXT_PRIORITY, varint(4), value));
    const connection = await stage.connect();
    await connection
      .request({ ...udpRequest(stage.echo), ...ECN_CONTEXTS }, { data: tlv(0, ...early) })
      .then((s) => s.response());
    await expectPriority(stage, { datagramUrgency: 1 }, 4);
  });

  it('goes on replying in datagrams after a CONTEXT_PRIORITY', async () => {
    const tunnel = await stage.udp();
    await tunnel.echo('first');
    const { from } = (await stage.echo.drain()).at(-1)!;
    await contextPriority(tunnel, 0, 'du=1');
    await expectPriority(stage, { datagramUrgency: 1 });
    await stage.echo.send(from, [{ data: bytes('unasked') }]);
    expect(String((await tunnel.datagram()).payload)).toBe('unasked');
  });

  it('exports the effective urgency of each context', async () => {
    const { connect, echo, proxy } = await loopbackStage(testLab());
    const tunnel = await (await connect()).udp(echo, { priority: 'u=0, du=2' });
    const values = async () =>
      (await proxy.admin.metrics()).series('masque_context_datagram_urgency').map(({ value }) => value);
    await expect.poll(values, { timeout: DEADLINE_MS }).toEqual([2]);
    await tunnel.connection.sendControl(priorityUpdateFrame('3', tunnel.id, 'du=6'));
    await expect.poll(values, { timeout: DEADLINE_MS }).toEqual([6]);
    await tunnel.end();
    await expect.poll(values, { timeout: DEADLINE_MS }).toEqual([]);
  });
});

describe.runIf(canRun('spec.priorities', 'go', 'python3'))('spec.priorities', () => {
  const stage = shared(async (lab) => {
    const rules = [
      { identities: ['guest'], urgency: 6, mostUrgent: 4 },
      { cidrs: ['::1/128'], urgency: 1, datagramUrgency: 0 },
    ];
    const spec = { priorities: { rules, contextPriorityCapsuleType: 0x1234 } };
    return {
      ...(await loopbackStage(lab, { spec, tokens: { guest: 'guest-token' } })),
      call: await udpTarget(lab.loopback, '::1'),
    };
  });
  const asGuest = (priority?: string) => stage.udp({ 'proxy-authorization': 'Bearer guest-token', priority });
  const announced = async (tunnel: Stream) =>
    Object.fromEntries(
      [...parseDictionary((await tunnel.response()).headers.priority ?? '')].map(([key, [value]]) => [
        key,
        value,
      ]),
    );

  it('sets a default by identity, and announces it', async () => {
    expect(await announced(await asGuest())).toMatchObject({ u: 6, i: true });
    await expectPriority(stage, { urgency: 6, incremental: true, datagramUrgency: 6 });
  });

  it('sets a default by target, and announces it', async () => {
    expect(await announced(await (await stage.connect()).udp(stage.call))).toMatchObject({ u: 1, du: 0 });
    await expectPriority(stage, { urgency: 1, incremental: true, datagramUrgency: 0 });
  });

  it("changes u and leaves the client's i, as in the example of merging", async () => {
    expect(await announced(await asGuest('u=1, i'))).toMatchObject({ u: 4 });
    await expectPriority(stage, { urgency: 4, incremental: true, datagramUrgency: 4 });
  });

  it('caps every kind of signal, and leaves what is within the cap', async () => {
    const tunnel = await asGuest('u=5, du=0');
    await expectPriority(stage, { urgency: 5, datagramUrgency: 4 });
    await tunnel.connection.priorityUpdate(tunnel.id, 'u=0, du=7');
    await expectPriority(stage, { urgency: 4, datagramUrgency: 7 });
    await tunnel.sendCapsule(0x1234, varint(0), 'u=7, du=0');
    await expectPriority(stage, { urgency: 7, datagramUrgency: 4 });
  });

  it('changes nothing where no rule matches', async () => {
    expect(await announced(await stage.udp())).toEqual({});
    await stage.udp({ priority: 'u=0' });
    await expectPriority(stage, { urgency: 0, datagramUrgency: 0 });
  });
});
