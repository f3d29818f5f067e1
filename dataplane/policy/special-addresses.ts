/** What the policy knows about addresses before any rule is written. */
import { parseCidr, type Cidr } from '../../crds/address.js';
import { AddressSet } from '../base/address-set.js';

/** Globally reachable unicast, by IANA's address space and special-purpose registries. */
export const GLOBAL = AddressSet.parse('0.0.0.0/0', '2000::/3', '64:ff9b::/96')
  .minus(
    AddressSet.parse(
      '0.0.0.0/8', // this network
      '10.0.0.0/8', // private
      '100.64.0.0/10', // carrier-grade NAT
      '127.0.0.0/8', // loopback
      '169.254.0.0/16', // link-local
      '172.16.0.0/12', // private
      '192.0.0.0/24', // protocol assignments
      '192.0.2.0/24', // documentation
      '192.88.99.0/24', // 6to4 relays
      '192.168.0.0/16', // private
      '198.18.0.0/15', // benchmarking
      '198.51.100.0/24', // documentation
      '203.0.113.0/24', // documentation
      '224.0.0.0/3', // multicast, reserved and broadcast
      '2001::/23', // protocol assignments, with Teredo
      '2001:db8::/32', // documentation
      '2002::/16', // 6to4
      '3fff::/20', // documentation
    ),
  )
  .union(
    // The registries list these as reachable, inside ranges that are not.
    AddressSet.parse(
      '192.0.0.9',
      '192.0.0.10',
      '2001:1::1',
      '2001:1::2',
      '2001:1::3',
      '2001:3::/32',
      '2001:4:112::/48',
      '2001:20::/28',
      '2001:30::/28',
    ),
  );

/** GKE's default range for Services. It is public address space, which inside a cluster leads to the cluster. */
export const KNOWN_CLUSTER_RANGES: readonly Cidr[] = [parseCidr('34.118.224.0/20')];

/** No rule opens these. To a socket, the unspecified address is one more name for the node. */
export const UNSPECIFIED = AddressSet.parse('0.0.0.0/8', '::');

export const LOOPBACK: readonly Cidr[] = ['127.0.0.0/8', '::1'].map(parseCidr);

/** Addresses that mean nothing beyond one host or one link, so that no packet to them is forwarded. */
export const LINK_SCOPED: readonly Cidr[] = [
  ...LOOPBACK,
  ...['169.254.0.0/16', '224.0.0.0/4', '255.255.255.255', 'fe80::/10', 'ff00::/8'].map(parseCidr),
];

/** An Allow rule opens these only by naming them, as it does the node's addresses and other clients. */
export const GUARDED: readonly Cidr[] = [
  ...LINK_SCOPED,
  ...[
    // The clouds' instance services that lie outside the link-local range.
    '100.100.100.200',
    '168.63.129.16',
    'fd00:ec2::254',
    'fd20:ce::254',
    // Local NAT64 (RFC 8215): only its operator knows where the IPv4 address is in it.
    '64:ff9b:1::/48',
  ].map(parseCidr),
];
