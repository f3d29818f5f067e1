/** The entry of the thread that checks passwords against their hashes, which are slow on purpose. */
import { createHash } from 'node:crypto';
import { createRequire } from 'node:module';
import { parentPort } from 'node:worker_threads';
import { compareSync } from 'bcryptjs';
import { sameToken } from '../../../contract/keys/key-material.js';
import { schemeOf } from '../../../contract/keys/password-hashes.js';

export interface PasswordCheck {
  readonly password: string;
  readonly hash: string;
}

// Its declaration file describes a default export that it does not have.
const md5Crypt: (password: string, salt: string) => string = createRequire(import.meta.url)('apache-md5');

function matches({ password, hash }: PasswordCheck): boolean {
  switch (schemeOf(hash)) {
    case 'bcrypt':
      return compareSync(password, hash);
    case 'md5':
      // It takes each character for one byte.
      return sameToken(md5Crypt(Buffer.from(password).toString('latin1'), hash), hash);
    case 'sha1':
      return sameToken(`{SHA}${createHash('sha1').update(password).digest('base64')}`, hash);
    default:
      return false;
  }
}

parentPort!.on('message', (check: PasswordCheck) => parentPort!.postMessage(matches(check)));
