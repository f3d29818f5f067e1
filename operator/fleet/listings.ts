/**
 * The pods' listings, joined. Nothing is kept: a page is read from one pod after another, and its
 * `continue` names the pod to go on with and that pod's own `continue`. So any replica can serve any page.
 */
import { z } from 'zod';
import {
  connectionItem,
  connIdItem,
  leaseItem,
  priorityItem,
  tunnelItem,
  withOpenEnums,
} from '../../dataplane/contract/admin-api.js';
import { DEFAULT_PAGE_SIZE, type Filters } from '../../dataplane/contract/admin-listing.js';
import type { AdminServer } from '../../dataplane/contract/admin-server.js';
import { keyOf } from '../kube/kinds.js';
import type { Pod } from '../kube/trimmed.js';
import { proxyOf } from '../world/pod-facts.js';
import type { World } from '../world/world.js';
import type { PodAdmin } from './pod-admin.js';

const LISTINGS = [
  { path: '/api/v1/connections', item: connectionItem, summary: 'Open connections in every pod.' },
  { path: '/api/v1/tunnels', item: tunnelItem, summary: 'Open tunnels in every pod.' },
  { path: '/api/v1/leases', item: leaseItem, summary: 'Leased addresses and ranges in every pod.' },
  { path: '/api/v1/conn-ids', item: connIdItem, summary: 'Conn-ID mappings in every pod.' },
  { path: '/api/v1/priorities', item: priorityItem, summary: 'The priority of each context in every pod.' },
].map((listing) => ({ ...listing, item: withOpenEnums(listing.item) }));

/** A page ends early after this long, so that pods that do not answer cannot hold it up for ever. */
const PAGE_DEADLINE_MS = 10_000;

const origin = z.object({ namespace: z.string(), proxy: z.string(), node: z.string(), pod: z.string() });
const unreachable = z
  .array(origin.extend({ error: z.string() }))
  .describe('Pods whose items are missing from this page.');

interface FleetPage {
  items: object[];
  unreachable: z.output<typeof unreachable>;
  continue?: string;
}

function originOf(pod: Pod): z.output<typeof origin> {
  const { namespace, name } = pod.metadata;
  return { namespace, proxy: proxyOf(pod)?.name ?? '', node: pod.spec.nodeName ?? '', pod: name };
}

async function readPage(
  world: World,
  admin: PodAdmin,
  { path, item }: (typeof LISTINGS)[number],
  limit: number,
  query: Filters,
): Promise<FleetPage> {
  const podPage = z.object({ items: z.array(item), continue: z.string().optional() });
  const { continue: cursor = '', namespace, proxy, node, pod: podName, ...filters } = query;
  const [firstPod = '', firstCursor] = Buffer.from(cursor, 'base64url').toString().split(' ');
  const place = { namespace, proxy, node, pod: podName };
  const pods = world.pods
    .list()
    .filter((pod) => proxyOf(pod) && pod.status.phase === 'Running' && keyOf(pod.metadata) >= firstPod)
    .filter((pod) =>
      Object.entries(originOf(pod)).every(([field, value]) => (Reflect.get(place, field) ?? value) === value),
    )
    .sort((a, b) => (keyOf(a.metadata) < keyOf(b.metadata) ? -1 : 1));

  const page: FleetPage = { items: [], unreachable: [] };
  const deadline = performance.now() + PAGE_DEADLINE_MS;
  for (const pod of pods) {
    const key = keyOf(pod.metadata);
    const resume = (within = ''): FleetPage => ({
      ...page,
      continue: Buffer.from(`${key} ${within}`).toString('base64url'),
    });
    if (page.items.length >= limit || performance.now() > deadline) return resume();
    const parameters = {
      ...filters,
      limit: String(limit - page.items.length),
      continue: key === firstPod ? firstCursor : '',
    };
    const search = new URLSearchParams();
    for (const [name, value] of Object.entries(parameters)) if (value) search.set(name, value);
    try {
      const access = await admin.accessTo(pod);
      if (!access) throw new Error('its configuration Secret is missing');
      const answer = await admin.get(pod, access, `${path}?${search}`, podPage);
      page.items.push(...answer.items.map((each) => ({ ...each, ...originOf(pod) })));
      if (answer.continue) return resume(answer.continue);
    } catch (error) {
      page.unreachable.push({
        ...originOf(pod),
        error: error instanceof Error ? error.message : String(error),
      });
    }
  }
  return page;
}

export function addFleetListings(app: AdminServer, world: World, admin: PodAdmin): void {
  for (const listing of LISTINGS) {
    const { path, summary, item } = listing;
    const shape = { ...origin.shape, ...item.shape };
    const querystring = z.strictObject({
      ...Object.fromEntries(Object.keys(shape).map((field) => [field, z.string().optional()])),
      limit: z.coerce.number().int().min(1).max(DEFAULT_PAGE_SIZE).default(DEFAULT_PAGE_SIZE),
      continue: z.base64url().optional().describe('From the previous page.'),
    });
    const page: z.ZodType = z.object({
      items: z.array(z.object(shape)),
      unreachable,
      continue: z.string().optional(),
    });
    app.get(
      path,
      { schema: { summary, querystring, response: { 200: page } } },
      ({ query: { limit, ...query } }) => readPage(world, admin, listing, limit, query),
    );
  }
}
