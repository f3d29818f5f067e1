import { describe, expect, it } from 'vitest';
import { addressPoolSpec } from '../../../../crds/address-pool.js';
import { formatCidr, parseCidr } from '../../../../crds/address.js';
import { judgeReservations } from '../../../../crds/reservations.js';
import { OVERLAP_MS } from '../../../../dataplane/proxy/control/leases/tunnel-mode-leases.js';
import {
  LastAddresses,
  MAX_LAST_ADDRESSES,
} from '../../../../dataplane/proxy/control/leases/last-addresses.js';
import { GRACE_MS } from '../../../../dataplane/proxy/control/leases/lease-allocator.js';
import { LeaseSharing } from '../../../../dataplane/proxy/control/leases/lease-sharing.js';
import { RESERVATION_WAIT_MS } from '../../../../dataplane/proxy/control/leases/reservations.js';
import { MAX_NETWORKS_PER_TUNNEL } from '../../../../dataplane/proxy/control/leases/tunnel-networks.js';
import { leaseKeyFields, TEMPORARY_LEASE_FIELDS } from '../../../../dataplane/wire/ip/lease-field.js';
import { ip, udp } from '../../wire/ip-packets.js';
import { drops, pastLimit, Rig, type Client } from '../worker/ip/rig.js';

const TARGET = '198.51.100.2';
const POOL = ['10.77.0.0/24'];
const device = (n: number) => leaseKeyFields(Buffer.alloc(16, n));
const addressOf = (client: Client) => /: ([\d.]+)/.exec(client.assigned[0]!)![1]!;
const leased = (rig: Rig) =>
  [...rig.tunnels.leases()].map(({ identity, address }) => `${identity} ${address}`);

function sends(rig: Rig, client: Client, source: string): boolean {
  return (
    drops('to_target', 'bad_source', () => client.send(ip(source, TARGET, 17, udp(1, 2)))) === 0 &&
    rig.sent.length > 0
  );
}

/** Which of the clients gets a packet to that address. */
function receiver(rig: Rig, address: string, ...clients: Client[]): number {
  for (const client of clients) client.take();
  rig.arrive(ip(TARGET, address, 17, udp(2, 1)));
  return clients.findIndex((client) => client.take().length > 0);
}

describe('a reserved address', () => {
  it('goes to the newest tunnel of its identity, and to nobody else', () => {
    const rig = new Rig(['10.77.0.0/30']);
    rig.reserve({ alice: ['10.77.0.1'] });
    const others = ['bob', 'carol', 'dave'].map((identity) => addressOf(rig.open({}, { identity })));
    expect(others).toEqual(['10.77.0.0', '10.77.0.2', '10.77.0.3']);
    expect(rig.status({}, { identity: 'erin' })).toBe(503);
    expect(rig.status({ 'ip-address': '"10.77.0.1"' }, { identity: 'erin' })).toBe(409);

    const [old, newest] = [rig.open(device(1)), rig.open(device(2), { worker: 1 })];
    expect([addressOf(old), addressOf(newest)]).toEqual(['10.77.0.1', '10.77.0.1']);
    expect(old.closed?.reason).toBe('address_taken');
    expect(receiver(rig, '10.77.0.1', old, newest)).toBe(1);
    newest.close();
    expect(receiver(rig, '10.77.0.1', old, newest)).toBe(-1);
    expect(rig.tunnels.tunnelMode.report().claims).toEqual([]);
  });

  it('is left alone by a probe, and is not exchanged for an earlier address', () => {
    const rig = new Rig(POOL);
    rig.reserve({ alice: ['10.77.0.9'] });
    const client = rig.open();
    expect(addressOf(rig.open(TEMPORARY_LEASE_FIELDS))).toBe('10.77.0.0');
    client.request(1, '10.77.0.5');
    expect(client.assigned).toEqual(['0: 10.77.0.9/32', '1: 0.0.0.0/32']);
    expect(client.closed).toBeUndefined();
  });

  it('waits for the lease that is on it, and outlasts its own reservation', () => {
    const rig = new Rig(POOL);
    const bob = rig.open({}, { identity: 'bob' });
    rig.reserve({ alice: ['10.77.0.0'] }, 'pending');
    expect(rig.tunnels.tunnelMode.report().leased).toEqual(['10.77.0.0/32']);
    rig.reserve({ alice: ['10.77.0.0'] });
    expect(addressOf(rig.open())).toBe('10.77.0.1');
    bob.close();
    expect(addressOf(rig.open({}, { identity: 'bob' }))).toBe('10.77.0.2');
    const alice = rig.open();
    expect(addressOf(alice)).toBe('10.77.0.0');

    rig.reserve({ carol: ['10.77.0.0'] });
    expect(addressOf(rig.open({}, { identity: 'carol' }))).toBe('10.77.0.3');
    rig.reserve({});
    expect(addressOf(rig.open({}, { identity: 'dave' }))).toBe('10.77.0.4');
    expect(receiver(rig, '10.77.0.0', alice)).toBe(0);
  });

  it('that is on its way holds its identity off for a few seconds', () => {
    const rig = new Rig(POOL);
    rig.reserve({ alice: ['10.77.0.0'] }, 'pending');
    expect(rig.status()).toBe(503);
    rig.now += RESERVATION_WAIT_MS;
    expect(addressOf(rig.open())).toBe('10.77.0.1');
  });

  it('is given up for a newer tunnel on another pod, but only by the tunnel that was named', () => {
    const rig = new Rig(POOL);
    rig.reserve({ alice: ['10.77.0.9'] });
    rig.open();
    const { claims: earlier } = rig.tunnels.tunnelMode.report();
    rig.now++;
    const client = rig.open();
    rig.tunnels.tunnelMode.reviewClaims(earlier);
    expect(client.closed).toBeUndefined();
    rig.tunnels.tunnelMode.reviewClaims(rig.tunnels.tunnelMode.report().claims);
    expect([client.closed?.reason, leased(rig)]).toEqual(['address_taken', []]);
  });
});

describe('a client that returns', () => {
  it('takes over its lease by its key, while its old tunnel may still send', () => {
    const rig = new Rig(POOL);
    const events: string[] = [];
    rig.book.listeners.push((event) => events.push(event));
    const old = rig.open(device(1), { leaseLimit: 1 });
    const next = rig.open(device(1), { worker: 1, leaseLimit: 1 });
    expect([addressOf(next), next.fields['masque-identity']]).toEqual([addressOf(old), 'alice']);
    expect(receiver(rig, '10.77.0.0', old, next)).toBe(1);
    expect([sends(rig, old, '10.77.0.0'), old.endsAfterMs]).toEqual([true, OVERLAP_MS]);
    old.close();
    expect([receiver(rig, '10.77.0.0', next), events]).toEqual([0, ['began']]);
  });

  it('leaves no old tunnel sending from an address that has been released', () => {
    const rig = new Rig(POOL);
    const old = rig.open(device(1));
    rig.open(device(1)).close();
    expect([old.closed?.reason, leased(rig)]).toEqual(['address_taken', []]);
  });

  it("takes nothing from another device of its identity, or with another identity's key", () => {
    const rig = new Rig(POOL);
    const clients = [
      rig.open(device(1)),
      rig.open(device(2)),
      rig.open(),
      rig.open(device(1), { identity: 'bob' }),
    ];
    expect(new Set(clients.map(addressOf)).size).toBe(4);
    expect(clients.filter(({ closed, endsAfterMs }) => closed || endsAfterMs)).toEqual([]);
    expect(rig.status({ 'masque-lease': 'key=:AAAA:' })).toBe(400);
  });

  it('takes its lease along to the next process of a handover, where no other device can', () => {
    const [old, next] = [new Rig(POOL), new Rig(POOL)];
    const sides: LeaseSharing[] = [old, next].map(
      (rig, index) =>
        (rig.book.peers = new LeaseSharing(rig.book, rig === old, {
          tell: (news) => sides[1 - index]!.hear(rig, news),
          onChange() {},
          onMoved: () => first.close(),
        })),
    );
    const first = old.open(device(1));
    sides[0]!.standBy();
    sides[1]!.leasing = true;
    const other = next.open(device(2));
    other.request(1, '10.77.0.0');
    expect(other.assigned).toContain('1: 0.0.0.0/32');
    expect([addressOf(next.open(device(1))), leased(old)]).toEqual(['10.77.0.0', []]);
  });

  it('gets its last address unasked while that is free', () => {
    const rig = new Rig(POOL);
    const clients = [rig.open({}, { identity: 'bob' }), rig.open(device(1)), rig.open(device(2))];
    for (const client of clients) client.close();
    rig.now += 2 * GRACE_MS;
    expect(addressOf(rig.open(device(1)))).toBe('10.77.0.1');
    expect(addressOf(rig.open())).toBe('10.77.0.2');
    expect(addressOf(rig.open({}, { identity: 'carol' }))).toBe('10.77.0.0');
    expect(addressOf(rig.open({}, { identity: 'bob' }))).toBe('10.77.0.3');
  });

  it('is forgotten once too many have left since', () => {
    const last = new LastAddresses();
    for (let i = 0; i <= MAX_LAST_ADDRESSES; i++) last.remember(`user${i}`, undefined, parseCidr('10.0.0.1'));
    expect([0, 1].map((i) => last.of(`user${i}`, undefined, 4).length)).toEqual([0, 1]);
  });
});

describe('the networks of a client', () => {
  it('are what it advertises, as far as its reservation goes', () => {
    const rig = new Rig(POOL);
    rig.reserve({ alice: ['192.168.40.0/24', '192.168.50.0/24'], bob: ['192.168.41.0/24'] });
    const client = rig.open({}, { worker: 1 });
    expect(sends(rig, client, '192.168.40.7')).toBe(false);
    client.advertise('192.168.40.0/22', '192.168.50.128/25');
    const hosts = ['192.168.40.7', '192.168.41.7', '192.168.42.7', '192.168.50.7', '192.168.50.200'];
    const open = ['192.168.40.7', '192.168.50.200'];
    expect(hosts.filter((host) => sends(rig, client, host))).toEqual(open);
    expect(hosts.filter((host) => receiver(rig, host, client) === 0)).toEqual(open);
    client.advertise();
    expect([sends(rig, client, '192.168.40.7'), leased(rig)]).toEqual([false, ['alice 10.77.0.0/32']]);
  });

  it('follow an edit of the reservations at once', () => {
    const rig = new Rig(POOL);
    const [alice, bob] = [rig.open(), rig.open({}, { identity: 'bob' })];
    for (const client of [alice, bob]) client.advertise('192.168.40.0/24');
    for (const [index, identity] of ['alice', 'bob', 'alice'].entries()) {
      rig.reserve({ [identity]: ['192.168.40.0/24'] });
      expect(receiver(rig, '192.168.40.7', alice, bob)).toBe(index % 2);
      expect([alice, bob].map((client) => sends(rig, client, '192.168.40.7'))).toEqual([
        index !== 1,
        index === 1,
      ]);
    }
  });

  it('move with its lease, and keep their route', () => {
    const rig = new Rig(POOL);
    const routes: string[] = [];
    rig.tunnels.reservations.onUse = (cidr, inUse) => routes.push(`${formatCidr(cidr)} ${inUse}`);
    rig.reserve({ alice: ['192.168.40.0/24'] });
    const old = rig.open(device(1));
    old.advertise('192.168.40.0/24');
    const next = rig.open(device(1));
    expect([receiver(rig, '192.168.40.7', old, next), sends(rig, next, '192.168.40.7')]).toEqual([1, true]);
    next.advertise('192.168.40.0/24');
    next.close();
    expect(routes).toEqual(['192.168.40.0/24 true', '192.168.40.0/24 false']);
  });

  it('are a bounded number of prefixes', () => {
    const rig = new Rig(POOL);
    rig.reserve({ alice: ['192.168.40.0/24'] });
    const scattered = Array.from({ length: 100 }, (_, i) => `192.168.40.${2 * i}`);
    expect(pastLimit('networks_per_tunnel', () => rig.open().advertise(...scattered))).toBe(1);
    expect(leased(rig)).toHaveLength(1 + MAX_NETWORKS_PER_TUNNEL);
  });
});

it.for(['zoe ', ' zoe', '*@example.com', ''])(
  'the identity %j would match nobody, and is refused',
  (identity) => {
    expect(addressPoolSpec.safeParse({ cidrs: POOL, reservations: [{ identity }] }).success).toBe(false);
  },
);

it('a reservation that collides is left out, and the earlier one holds', () => {
  const pool = (name: string, cidr: string, ...reservations: object[]) => ({
    name,
    spec: addressPoolSpec.parse({ cidrs: [cidr], reservations }),
  });
  const { ranges, faults } = judgeReservations(
    [
      pool(
        'old',
        '10.1.0.10-10.1.0.99',
        { identity: 'a', addresses: ['10.1.0.10', '10.1.0.11'], networks: ['192.168.40.0/24'] },
        {
          identity: 'b',
          addresses: ['10.1.0.10', '10.1.0.9'],
          networks: ['10.2.0.0/16', '10.96.0.0/24', '::/0'],
        },
      ),
      pool('new', '10.2.0.0/24', { identity: 'c', networks: ['192.168.0.0/16', '192.168.41.0/24'] }),
    ],
    [{ cidr: parseCidr('10.96.0.0/12'), description: 'a Service range' }],
  );
  expect(ranges.map(({ identity, cidr }) => `${identity} ${formatCidr(cidr)}`)).toEqual([
    'a 10.1.0.10/32',
    'a 192.168.40.0/24',
    'c 192.168.41.0/24',
  ]);
  expect(faults.map(({ message }) => message)).toEqual([
    '10.1.0.11 is a second IPv4 address for one identity',
    '10.1.0.10 is already reserved for "a" in the pool old',
    '10.1.0.9 is outside spec.cidrs',
    '10.2.0.0/16 overlaps 10.2.0.0/24, a range of the pool new',
    '10.96.0.0/24 overlaps 10.96.0.0/12, a Service range',
    "::/0 would replace the node's default route",
    '192.168.0.0/16 holds 192.168.40.0/24, which is already reserved for "a" in the pool old',
  ]);
});
