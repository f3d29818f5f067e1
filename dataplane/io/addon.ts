/** Loads dataplane/native. Outside this folder, call only those of its functions that need no engine. */
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import type { Addon } from '../native/boundary.js';

export type {
  ClientOptions as QuicClientOptions,
  Peer as QuicPeer,
  ServerOptions as QuicServerOptions,
} from '../native/boundary.js';

function load(): Addon {
  // Tests import this file from the source tree, where the addon is still the built one.
  const built = import.meta.url.endsWith('.ts') ? '../../dist/dataplane' : '..';
  const file = fileURLToPath(new URL(`${built}/native/addon.node`, import.meta.url));
  try {
    return createRequire(import.meta.url)(file);
  } catch (cause) {
    const reason = cause instanceof Error ? cause.message.split('\n')[0] : String(cause);
    throw new Error(
      `Cannot load the native addon (${reason}). Build it for this machine with "npm run build".`,
      { cause },
    );
  }
}

export const addon = load();
