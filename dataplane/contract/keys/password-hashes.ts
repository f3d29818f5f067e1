/** Recognises the password hashes that htpasswd and its kin write, so that none is taken for a token. */

export type HashScheme = 'bcrypt' | 'md5' | 'sha1';

/** Each step doubles the work, and a check at this cost takes about a second. */
export const MAX_BCRYPT_COST = 14;

const ANY_HASH =
  /^(?:\$(?:1|2[abxy]?|5|6|7|y|gy|apr1|sha1|md5|scrypt|argon2(?:id|i|d)|pbkdf2[\w-]*)\$|\{(?:S?SHA\d*|S?MD5|CRYPT|BCRYPT|ARGON2\w*|PBKDF2[\w-]*)\}|pbkdf2_sha\d+\$)./i;

export function isPasswordHash(text: string): boolean {
  return ANY_HASH.test(text);
}

/** Undefined for a hash that the proxy cannot check. */
export function schemeOf(hash: string): HashScheme | undefined {
  const cost = Number(/^\$2[aby]\$(\d\d)\$[./A-Za-z0-9]{53}$/.exec(hash)?.[1]);
  if (cost >= 4 && cost <= MAX_BCRYPT_COST) return 'bcrypt';
  if (/^\$(?:apr1|1)\$[^$]{1,8}\$[./A-Za-z0-9]{22}$/.test(hash)) return 'md5';
  return /^\{SHA\}[A-Za-z0-9+/]{27}=$/.test(hash) ? 'sha1' : undefined;
}

/** The users of an htpasswd file with their hashes, or undefined if no line of `text` is `USER:HASH`. */
export function htpasswdEntries(text: string): [user: string, hash: string][] | undefined {
  const entries = text
    .split('\n')
    .map((line) => line.trim())
    .filter((line) => line !== '' && !line.startsWith('#'))
    .map((line): [string, string] => {
      const [user = '', hash = ''] = line.split(':');
      return [user, hash];
    });
  return entries.some(([, hash]) => isPasswordHash(hash)) ? entries : undefined;
}
