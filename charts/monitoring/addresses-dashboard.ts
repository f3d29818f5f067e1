/** Is a pool running out, where, and who holds a given address. */
import type { DashboardSource, Panel } from './layout.js';
import { operator, POD, POD_LEGEND, pods, rate, sum } from './queries.js';

const pool = (state: 'total' | 'allocated' | 'leased'): string =>
  `max by (pool, family) (${operator('pool_addresses', `state="${state}"`)})`;

const POOL_LEGEND = '{{pool}} {{family}}';
const HOLDER = {
  identity: 'Identity',
  namespace: 'Namespace',
  proxy: 'Proxy',
  node: 'Node',
  tunnel: 'Tunnel',
};
const omitted = (metric: string): string => sum(pods('masque_series_omitted', `metric="${metric}"`));

const summary: Panel[] = [
  {
    type: 'stat',
    title: 'Leased addresses',
    description: 'Addresses that tunnels and flows hold on the chosen pods.',
    unit: 'short',
    query: sum(pods('masque_addresses_leased')),
  },
  {
    type: 'stat',
    title: 'Fewest free on a pod',
    description: 'Free addresses of one family on the pod that has fewest. At zero, it answers 503.',
    unit: 'short',
    query: `min(${sum(pods('masque_addresses_available'), ...POD, 'family')})`,
    steps: [
      [null, 'red'],
      [1, 'green'],
    ],
  },
  {
    type: 'stat',
    title: 'Conn-ID mappings',
    description: 'Flows that are told apart by a part of their payload.',
    unit: 'short',
    query: sum(pods('masque_conn_id_mappings')),
  },
  {
    type: 'stat',
    title: 'Not listed below',
    description:
      'Leases and mappings past spec.admin.maxSeries. `kubectl masque leases` and `flows` list them all.',
    unit: 'short',
    query: `${omitted('masque_address_lease_info')} + ${omitted('masque_conn_id_mapping_info')}`,
    steps: [
      [null, 'text'],
      [1, 'orange'],
    ],
  },
];

const pools: Panel[] = [
  {
    type: 'bars',
    title: 'Leased',
    description: 'The share of each pool that clients hold, across the whole cluster.',
    unit: 'percentunit',
    query: `${pool('leased')} / ${pool('total')}`,
    legend: POOL_LEGEND,
    steps: [
      [null, 'green'],
      [0.75, 'orange'],
      [0.9, 'red'],
    ],
  },
  {
    type: 'bars',
    title: 'Handed to pods',
    description:
      'The share of each pool that is in blocks. At 100% no pod can grow, however few addresses are leased.',
    unit: 'percentunit',
    query: `${pool('allocated')} / ${pool('total')}`,
    legend: POOL_LEGEND,
    steps: [
      [null, 'green'],
      [0.9, 'orange'],
      [1, 'red'],
    ],
  },
  {
    type: 'graph',
    title: 'Leased over time',
    description: 'Widen the time range to see when a pool will be full.',
    unit: 'percentunit',
    queries: { [POOL_LEGEND]: `${pool('leased')} / ${pool('total')}` },
  },
];

const onPods: Panel[] = [
  {
    type: 'graph',
    title: 'Free addresses',
    description:
      'The ten pods with fewest. The operator adds a block before a pod runs out, so this is a sawtooth.',
    unit: 'short',
    queries: {
      [`${POD_LEGEND} {{family}}`]: `bottomk(10, ${sum(pods('masque_addresses_available'), ...POD, 'family')})`,
    },
  },
  {
    type: 'graph',
    title: 'Tunnels and flows',
    description: 'A tunnel (ip) has addresses of its own. Flows may share one.',
    unit: 'short',
    queries: {
      '{{kind}}': sum(pods('masque_tunnels_active', 'kind=~"ip|flow"'), 'kind'),
      'Conn-ID mappings': sum(pods('masque_conn_id_mappings')),
    },
  },
  {
    type: 'graph',
    title: 'Collisions and exhaustion',
    description:
      '409 is a selector or address in use. 503 is an empty pool, or a pod that drains or is full.',
    unit: 'reqps',
    queries: {
      '{{status}} {{error}}': sum(
        rate(pods('masque_refusals_total', 'status=~"409|503"')),
        'status',
        'error',
      ),
    },
  },
];

const holders: Panel[][] = [
  [
    {
      type: 'table',
      title: 'Leases',
      description: 'Who held each address at the end of the time range. Filter by a column to find one.',
      unit: 'string',
      query: pods('masque_address_lease_info'),
      columns: { address: 'Address', pool: 'Pool', mode: 'Mode', ...HOLDER },
      width: 17,
    },
    {
      type: 'bars',
      title: 'Leases by identity',
      description:
        'The ten identities that hold most, of the leases listed. spec.limits.perIdentity caps them.',
      unit: 'short',
      query: `sort_desc(topk(10, count by (identity) (${pods('masque_address_lease_info')})))`,
      legend: '{{identity}}',
      width: 7,
    },
  ],
  [
    {
      type: 'table',
      title: 'Conn-ID mappings',
      description:
        'A packet from the target to the source reaches the tunnel whose Conn-ID it has at that offset.',
      unit: 'string',
      query: pods('masque_conn_id_mapping_info'),
      columns: {
        source: 'Source',
        target: 'Target',
        protocol: 'Protocol',
        conn_id: 'Conn-ID',
        offset: 'Offset',
        length: 'Length',
        ...HOLDER,
      },
    },
  ],
];

export const addresses: DashboardSource = {
  uid: 'masque-addresses',
  title: 'MASQUE / Addresses and Conn-IDs',
  description: 'Use of the address pools, and the leases and Conn-ID mappings of each pod.',
  sections: { Summary: [summary], Pools: [pools], Pods: [onPods], 'Who holds what': holders },
};
