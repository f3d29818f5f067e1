import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { z } from 'zod';
import { addListing, MAX_PAGE_SIZE, pageOf, sortable } from '../../../dataplane/contract/admin-listing.js';
import {
  ADMIN_CONNECTIONS,
  ADMIN_CONNECTIONS_PER_ADDRESS,
  ADMIN_REQUEST_BURST,
  createAdminServer,
} from '../../../dataplane/contract/admin-server.js';

const headers = { authorization: 'Bearer right' };

async function setUp(ids = [3, 10, 2]) {
  const refusals: string[] = [];
  const app = await createAdminServer({
    ...{ title: 'test', version: '1', token: () => 'right', ready: () => false },
    metrics: async () => 'up 1\n',
    onRefusal: (cause) => refusals.push(cause),
  });
  const items = ids.map((id) => ({ id, odd: id % 2 === 1, undeclared: 'secret' }));
  const item = z.object({ id: z.number(), odd: z.boolean() });
  addListing(app, {
    path: '/things',
    summary: 'Things.',
    item,
    items: () => items,
    key: (i) => sortable(i.id),
  });
  onTestFinished(() => app.close());
  return {
    app,
    refusals,
    get: (url: string, given: object = headers) => app.inject({ url, headers: { ...given } }),
  };
}

describe('access', () => {
  it('opens only the health routes, however the others are spelt', async () => {
    const { get } = await setUp();
    expect([(await get('/healthz', {})).statusCode, (await get('/readyz', {})).statusCode]).toEqual([
      200, 503,
    ]);
    for (const url of [
      '/metrics',
      '/things',
      '/openapi.json',
      '/%6detrics',
      '/metrics?/healthz',
      '/nowhere',
    ]) {
      for (const wrong of [{}, { authorization: 'Bearer righ' }, { authorization: 'right' }]) {
        expect((await get(url, wrong)).statusCode, url).toBe(401);
      }
    }
    expect((await get('/metrics')).body).toBe('up 1\n');
  });
});

describe('listings', () => {
  it('filters and pages, and names a misspelt filter', async () => {
    const { get } = await setUp();
    const first = (await get('/things?odd=false&limit=1')).json();
    expect(first.items).toEqual([{ id: 2, odd: false }]);
    const second = await get(`/things?odd=false&limit=1&continue=${first.continue}`);
    expect(second.json()).toEqual({ items: [{ id: 10, odd: false }] });
    expect((await get('/things?oddd=true')).json()).toMatchObject({
      statusCode: 400,
      message: expect.stringContaining('unknown parameter "oddd"; did you mean "odd"?'),
    });
    expect((await get(`/things?limit=${MAX_PAGE_SIZE}`)).statusCode).toBe(200);
    expect((await get(`/things?limit=${MAX_PAGE_SIZE + 1}`)).statusCode).toBe(400);
  });

  it('writes a long page whole, with only the declared fields, and lets other work run meanwhile', async () => {
    const ids = [...Array(1051).keys()];
    const { get } = await setUp(ids);
    const finished: string[] = [];
    const [long] = await Promise.all(
      ['/things?limit=1050', '/things?id=7'].map((url) => get(url).finally(() => finished.push(url))),
    );
    expect(finished).toEqual(['/things?id=7', '/things?limit=1050']);
    expect(long!.headers['content-type']).toBe('application/json; charset=utf-8');
    expect(long!.json()).toEqual({
      items: ids.slice(0, -1).map((id) => ({ id, odd: id % 2 === 1 })),
      continue: expect.any(String),
    });
    expect((await get('/things?id=-1')).json()).toEqual({ items: [] });
  });

  it('gives the same pages as sorting everything would', () => {
    const property = fc.property(
      fc.uniqueArray(fc.nat(), { maxLength: 60, size: 'max' }),
      fc.integer({ min: 1, max: 9 }),
      (ids, limit) => {
        const seen: number[] = [];
        let after: string | undefined;
        do {
          const page = pageOf(
            ids.map((id) => ({ id })),
            ({ id }) => sortable(id),
            { limit, after, filters: {} },
          );
          expect(page.items).toHaveLength(Math.min(limit, ids.length - seen.length));
          seen.push(...page.items.map(({ id }) => id));
          after = page.continue;
        } while (after);
        expect(seen).toEqual(ids.toSorted((a, b) => a - b));
      },
    );
    fc.assert(property, { seed: 1 });
  });
});

describe('limits', () => {
  it('serves a burst of requests, then says 429, but never to a probe', async () => {
    const { get, refusals } = await setUp();
    vi.spyOn(performance, 'now').mockReturnValue(1000);
    onTestFinished(() => void vi.restoreAllMocks());
    for (let i = 0; i < ADMIN_REQUEST_BURST; i++) expect((await get('/metrics')).statusCode).toBe(200);
    expect([(await get('/metrics')).statusCode, (await get('/healthz')).statusCode]).toEqual([429, 200]);
    expect(refusals).toEqual(['admin_requests']);
    vi.spyOn(performance, 'now').mockReturnValue(1010);
    expect((await get('/metrics')).statusCode).toBe(200);
  });

  it('caps the connections of one address, and of all', async () => {
    const { app, refusals } = await setUp();
    const port = Number(new URL(await app.listen({ host: '127.0.0.1', port: 0 })).port);
    const sockets: Socket[] = [];
    onTestFinished(() => sockets.forEach((socket) => socket.destroy()));
    const served = (host: number) => {
      const socket = connect({ host: '127.0.0.1', port, localAddress: `127.0.0.${host}` });
      sockets.push(socket);
      socket.write('GET /healthz HTTP/1.1\r\nhost: x\r\n\r\n');
      return Promise.race([
        once(socket, 'data').then(() => true),
        once(socket, 'close').then(() => false),
      ]).catch(() => false);
    };
    const fill = async (host: number) =>
      expect(
        await Promise.all(Array.from({ length: ADMIN_CONNECTIONS_PER_ADDRESS }, () => served(host))),
      ).not.toContain(false);
    await fill(1);
    expect(await served(1)).toBe(false);
    for (let host = 2; host <= ADMIN_CONNECTIONS / ADMIN_CONNECTIONS_PER_ADDRESS; host++) await fill(host);
    // It takes the place of another.
    expect(await served(200)).toBe(true);
    expect(refusals).toEqual(['admin_connections', 'admin_connections']);
  });
});
