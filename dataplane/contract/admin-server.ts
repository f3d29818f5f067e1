/** What the admin APIs of the pod and of the operator have in common: access, limits and health. */
import type http from 'node:http';
import https from 'node:https';
import type { Socket } from 'node:net';
import swagger from '@fastify/swagger';
import fastify, { type FastifyBaseLogger, type FastifyInstance, type FastifyReply } from 'fastify';
import {
  jsonSchemaTransform,
  serializerCompiler,
  validatorCompiler,
  type ZodTypeProvider,
} from 'fastify-type-provider-zod';
import { z } from 'zod';
import { createServer, STATUS_CODES } from '../base/node-http.js';
import { TokenBucket } from '../base/token-bucket.js';
import { sameToken } from './keys/key-material.js';

/** Far above what scrapers, probes and a few people need; each request can walk every tunnel. */
export const ADMIN_REQUESTS_PER_SECOND = 100;
export const ADMIN_REQUEST_BURST = 500;
/** One address cannot take all the connections and so lock the kubelet's probes out. */
export const ADMIN_CONNECTIONS_PER_ADDRESS = 64;
export const ADMIN_CONNECTIONS = 1024;
/** A request is one short GET, so whoever takes longer or sends more is only holding a descriptor. */
const REQUEST_TIMEOUT_MS = 10_000;
const HEADER_BYTES = 8192;
/** Longer than the usual scrape intervals, so that Prometheus keeps its connection. */
const IDLE_TIMEOUT_MS = 72_000;

const OPEN_ROUTES = ['/healthz', '/readyz'];

export type AdminServer = FastifyInstance<
  http.Server,
  http.IncomingMessage,
  http.ServerResponse,
  FastifyBaseLogger,
  ZodTypeProvider
>;

export type AdminRefusal = 'admin_token' | 'admin_requests' | 'admin_connections';

export interface AdminOptions {
  readonly title: string;
  readonly version: string;
  /** Asked for each request, so that the token can change. */
  token(): string;
  /** For the routes under /control/, which the admin token does not open. */
  controlToken?(): string | undefined;
  ready(evenIfStopping: boolean): boolean;
  /** In Prometheus's text format. */
  metrics(): Promise<string>;
  /** PEM. `replaceCertificate` changes it. */
  readonly tls?: { readonly cert: string; readonly key: string };
  /** Where descriptors are too few for the usual number. */
  readonly maxConnections?: number;
  onRefusal?(cause: AdminRefusal): void;
}

function limitConnections(server: http.Server, options: AdminOptions): void {
  const { maxConnections = ADMIN_CONNECTIONS } = options;
  /** By address, oldest first. */
  const open = new Map<string | undefined, Set<Socket>>();
  let total = 0;
  const forget = (address: string | undefined, socket: Socket): void => {
    if (open.get(address)?.delete(socket)) total--;
    if (open.get(address)?.size === 0) open.delete(address);
  };
  server.on('connection', (socket: Socket) => {
    const address = socket.remoteAddress;
    const own = open.get(address) ?? new Set();
    if (own.size >= ADMIN_CONNECTIONS_PER_ADDRESS) {
      options.onRefusal?.('admin_connections');
      return void socket.destroy();
    }
    open.set(address, own.add(socket));
    socket.once('close', () => forget(address, socket));
    if (++total <= maxConnections) return;
    // Close the oldest connection of the address that has most. Refusing the newest would let a few addresses
    // lock the probes out.
    const [greediest, [oldest = socket]] = [...open].reduce((a, b) => (b[1].size > a[1].size ? b : a));
    options.onRefusal?.('admin_connections');
    forget(greediest, oldest);
    oldest.destroy();
  });
}

function createHttpServer(options: AdminOptions, handler: http.RequestListener): http.Server {
  const limits = {
    maxHeaderSize: HEADER_BYTES,
    headersTimeout: REQUEST_TIMEOUT_MS,
    requestTimeout: REQUEST_TIMEOUT_MS,
    connectionsCheckingInterval: REQUEST_TIMEOUT_MS / 2,
    keepAliveTimeout: IDLE_TIMEOUT_MS,
  };
  const { tls } = options;
  const server = tls
    ? https.createServer(
        { ...limits, cert: tls.cert, key: tls.key, handshakeTimeout: REQUEST_TIMEOUT_MS },
        handler,
      )
    : createServer(limits, handler);
  server.setTimeout(IDLE_TIMEOUT_MS);
  limitConnections(server, options);
  return server;
}

/** In the shape of Fastify's own errors. */
export function refuse(reply: FastifyReply, statusCode: number, message: string): FastifyReply {
  return reply.code(statusCode).send({ statusCode, error: STATUS_CODES[statusCode], message });
}

/** A port-forward arrives so. The API server then decides on each call, whoever may have kept the token. */
function isLocal({ remoteAddress = '', localAddress }: Socket): boolean {
  return remoteAddress === localAddress || /^(::1$|(::ffff:)?127\.)/.test(remoteAddress);
}

function guardRoutes(app: AdminServer, options: AdminOptions): void {
  const requests = new TokenBucket(ADMIN_REQUESTS_PER_SECOND, ADMIN_REQUEST_BURST);
  app.addHook('onRequest', async (request, reply) => {
    if (OPEN_ROUTES.includes(request.routeOptions.url ?? '')) return;
    const given = /^Bearer +(.+)$/i.exec(request.headers.authorization ?? '')?.[1];
    if (request.routeOptions.url?.startsWith('/control/')) {
      const expected = options.controlToken?.();
      if (!given || !expected || !sameToken(given, expected) || !isLocal(request.socket)) {
        options.onRefusal?.('admin_token');
        return refuse(
          reply,
          403,
          "This route takes the control token, and only from the proxy's own machine.",
        );
      }
    } else if (given === undefined || !sameToken(given, options.token())) {
      options.onRefusal?.('admin_token');
      reply.header('www-authenticate', 'Bearer realm="masque-admin"');
      return refuse(reply, 401, 'Send the admin token as "Authorization: Bearer TOKEN".');
    }
    if (requests.take(performance.now())) return;
    options.onRefusal?.('admin_requests');
    reply.header('retry-after', '1');
    return refuse(reply, 429, `The admin API serves ${ADMIN_REQUESTS_PER_SECOND} requests a second.`);
  });
}

/** The caller adds its routes, then calls `listen`. */
export async function createAdminServer(options: AdminOptions): Promise<AdminServer> {
  const app = fastify({
    serverFactory: (handler) => createHttpServer(options, handler),
    forceCloseConnections: true,
    bodyLimit: 1,
  }).withTypeProvider<ZodTypeProvider>();
  app.setValidatorCompiler(validatorCompiler);
  app.setSerializerCompiler(serializerCompiler);
  await app.register(swagger, {
    transform: jsonSchemaTransform,
    openapi: {
      info: { title: options.title, version: options.version },
      components: { securitySchemes: { adminToken: { type: 'http', scheme: 'bearer' } } },
      security: [{ adminToken: [] }],
    },
  });
  guardRoutes(app, options);

  app.get('/healthz', { schema: { summary: 'The process is alive.', security: [] } }, async () => 'ok\n');
  const draining = z.string().optional().describe('With `ok`, a proxy that is stopping counts as ready.');
  const readiness = {
    summary: 'It is ready, or else 503.',
    security: [],
    querystring: z.object({ draining }),
  };
  app.get('/readyz', { schema: readiness }, async ({ query }, reply) =>
    options.ready(query.draining === 'ok') ? 'ok\n' : reply.code(503).send('not ready\n'),
  );
  app.get('/metrics', { schema: { summary: 'Metrics for Prometheus.' } }, async (_, reply) =>
    reply.type('text/plain; version=0.0.4; charset=utf-8').send(await options.metrics()),
  );
  app.get('/openapi.json', { schema: { summary: 'This description.' } }, async () => app.swagger());
  return app;
}

/** Does nothing to a server without TLS. */
export function replaceCertificate({ server }: AdminServer, tls: { cert: string; key: string }): void {
  if (server instanceof https.Server) server.setSecureContext({ cert: tls.cert, key: tls.key });
}
