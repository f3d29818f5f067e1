import { once } from 'node:events';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { providerFetch } from '../../../dataplane/client/provider-fetch.js';
import { createAuthority } from '../../lab/certificates.js';

it("reads an identity provider's answer of 1 MiB, and refuses a longer one", async () => {
  const authority = await createAuthority();
  const server = https.createServer(await authority.issue({ names: ['127.0.0.1'] }), ({ url }, response) =>
    response.end(Buffer.alloc(Number(url!.slice(1)))),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const { port } = server.address() as AddressInfo;
  const options = { method: 'GET', headers: {}, body: undefined, redirect: 'manual' } as const;
  const get = (bytes: number) => providerFetch(authority.cert)(`https://127.0.0.1:${port}/${bytes}`, options);

  expect((await (await get(2 ** 20)).arrayBuffer()).byteLength).toBe(2 ** 20);
  await expect(get(2 ** 20 + 1)).rejects.toThrow('its answer is longer than 1048576 bytes');
});
