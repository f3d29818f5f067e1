/** The filters and pages of an admin API's listings. */
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { didYouMean } from '../../crds/schema-errors.js';
import type { Page } from './admin-api.js';
import type { AdminServer } from './admin-server.js';

export const DEFAULT_PAGE_SIZE = 1000;
export const MAX_PAGE_SIZE = 10_000;
/** About a millisecond's work. */
const SLICE_ITEMS = 100;

export type Filters = Readonly<Record<string, string | undefined>>;

export interface Listing<Shape extends z.ZodObject> {
  readonly path: string;
  readonly summary: string;
  /** Each of its fields is also a query parameter that filters by equality. */
  readonly item: Shape;
  /** May use the filters to fetch less; they are applied again afterwards. */
  items(filters: Filters): Iterable<z.output<Shape>> | Promise<Iterable<z.output<Shape>>>;
  /** Unique. Pages are in its order, so items that come and go never shift the others. */
  key(item: z.output<Shape>): string;
}

/** Writes a number so that keys sort as the numbers do. */
export function sortable(value: number): string {
  return String(value).padStart(16, '0');
}

/** Selects one page in a single pass, holding at most two pages of items however many there are. */
export function pageOf<Item extends Record<string, unknown>>(
  items: Iterable<Item>,
  keyOf: (item: Item) => string,
  query: { limit: number; after?: string; filters: Filters },
): Page<Item> {
  const { limit } = query;
  const after = query.after ? Buffer.from(query.after, 'base64url').toString() : undefined;
  const filters = Object.entries(query.filters).filter(([, value]) => value !== undefined);
  const kept: { key: string; item: Item }[] = [];
  let before: string | undefined;
  const trim = (): void => {
    kept.sort((a, b) => (a.key < b.key ? -1 : 1));
    before = kept.splice(limit)[0]?.key ?? before;
  };
  for (const item of items) {
    if (!filters.every(([field, value]) => String(item[field]) === value)) continue;
    const key = keyOf(item);
    if ((after !== undefined && key <= after) || (before !== undefined && key >= before)) continue;
    if (kept.push({ key, item }) > 2 * limit) trim();
  }
  trim();
  const page = { items: kept.map(({ item }) => item) };
  if (before === undefined) return page;
  return { ...page, continue: Buffer.from(kept.at(-1)!.key).toString('base64url') };
}

/** A large page takes long enough to hold up new tunnels, so it is checked and written a slice at a time. */
async function pageAsJson({ items, continue: next }: Page<unknown>, slice: z.ZodType): Promise<string> {
  const parts: string[] = [];
  for (let at = 0; at < items.length; at += SLICE_ITEMS) {
    if (at > 0) await sleep(1);
    parts.push(JSON.stringify(slice.parse(items.slice(at, at + SLICE_ITEMS))).slice(1, -1));
  }
  return `{"items":[${parts.join()}]${next === undefined ? '' : `,"continue":${JSON.stringify(next)}`}}`;
}

export function addListing<Shape extends z.ZodObject>(app: AdminServer, listing: Listing<Shape>): void {
  const parameters = {
    ...Object.fromEntries(Object.keys(listing.item.shape).map((field) => [field, z.string().optional()])),
    limit: z.coerce.number().int().min(1).max(MAX_PAGE_SIZE).default(DEFAULT_PAGE_SIZE),
    continue: z.base64url().optional().describe('From the previous page.'),
  };
  // A misspelt filter would otherwise list everything, as if it had matched.
  const querystring = z.strictObject(parameters, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? `unknown parameter ${JSON.stringify(issue.keys[0])}${didYouMean(issue.keys[0]!, Object.keys(parameters))}`
        : undefined,
  });
  const items = z.array(listing.item);
  const page: z.ZodType = z.object({ items, continue: z.string().optional() });
  const schema = { summary: listing.summary, querystring, response: { 200: page } };
  app.get(listing.path, { schema }, async ({ query: { limit, continue: after, ...filters } }, reply) => {
    const chosen = pageOf(await listing.items(filters), listing.key, { limit, after, filters });
    const json = await pageAsJson(chosen, items);
    return reply.type('application/json; charset=utf-8').send(json);
  });
}
