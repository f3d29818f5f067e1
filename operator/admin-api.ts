/** The operator's own admin API. Its token and certificate are files, which may change while it runs. */
import fs from 'node:fs';
import path from 'node:path';
import type { Logger } from 'pino';
import {
  createAdminServer,
  replaceCertificate,
  type AdminOptions,
  type AdminServer,
} from '../dataplane/contract/admin-server.js';
import {
  generateToken,
  readKeyPair,
  readToken,
  type KeyPair,
} from '../dataplane/contract/keys/key-material.js';

const REREAD_MS = 2000;

export interface AdminFiles {
  tokenFile?: string;
  tlsFolder?: string;
}

function readFiles({ tokenFile, tlsFolder }: AdminFiles): { token?: string; tls?: KeyPair } {
  const read = <T>(file: string, parse: () => T): T => {
    try {
      return parse();
    } catch (error) {
      throw new Error(`${file}: ${error instanceof Error ? error.message : error}`, { cause: error });
    }
  };
  const text = (...parts: string[]): string => fs.readFileSync(path.join(...parts), 'utf8');
  return {
    token: tokenFile && read(tokenFile, () => readToken(text(tokenFile))),
    tls: tlsFolder
      ? read(tlsFolder, () => readKeyPair(text(tlsFolder, 'tls.crt'), text(tlsFolder, 'tls.key')))
      : undefined,
  };
}

export async function createOperatorAdmin(
  files: AdminFiles,
  log: Logger,
  options: Pick<AdminOptions, 'version' | 'ready' | 'metrics' | 'onRefusal'>,
): Promise<AdminServer> {
  let current = readFiles(files);
  // With no token given, one that nobody knows keeps everything but the probes closed.
  const unknown = generateToken();
  const app = await createAdminServer({
    ...options,
    title: 'masque-operator',
    token: () => current.token ?? unknown,
    tls: current.tls,
  });
  let complaint: string | undefined;
  const timer = setInterval(() => {
    try {
      const next = readFiles(files);
      if (next.tls && next.tls.cert !== current.tls?.cert) replaceCertificate(app, next.tls);
      [current, complaint] = [next, undefined];
    } catch (error) {
      if (complaint !== String(error))
        log.warn({ err: error }, 'keeping the last good admin token and certificate');
      complaint = String(error);
    }
  }, REREAD_MS).unref();
  app.addHook('onClose', async () => clearInterval(timer));
  return app;
}
