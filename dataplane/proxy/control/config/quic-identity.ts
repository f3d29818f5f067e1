import type { KeyPair } from '../../../contract/keys/key-material.js';
import { addon } from '../../../io/addon.js';
import { ConfigError } from './documents.js';

/** Asks rustls itself, for whatever `readServerKeyPair` could not foresee. Throws a ConfigError. */
export function checkQuicIdentity({ cert, key }: KeyPair, field = 'spec.tls'): void {
  try {
    addon.checkQuicIdentity(cert, key);
  } catch (error) {
    const reason = error instanceof Error ? error.message : String(error);
    throw new ConfigError(`${field}: HTTP/3 cannot serve this certificate and key: ${reason}`);
  }
}
