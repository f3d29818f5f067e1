/** Writes certificates field by field, since libraries refuse to issue the odd ones. */
import 'reflect-metadata';
import { execFileSync } from 'node:child_process';
import {
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  type KeyObject,
  randomBytes,
  sign,
  webcrypto,
} from 'node:crypto';
import * as x509 from '@peculiar/x509';

const DAY_MS = 86_400_000;

function der(tag: number, ...parts: (Buffer | string)[]): Buffer {
  const content = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = content;
  const size =
    length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.from([tag, ...size]), content]);
}

const hex = (text: string) => Buffer.from(text, 'hex');
const sequence = (...parts: Buffer[]) => der(0x30, ...parts);
const oid = (content: string) => der(0x06, hex(content));
const TRUE = hex('0101ff');
const name = (commonName: string) => sequence(der(0x31, sequence(oid('550403'), der(0x0c, commonName))));
const time = (days: number) =>
  der(0x17, new Date(Date.now() + days * DAY_MS).toISOString().replace(/^\d\d|[-:T]|\.\d+/g, ''));
const extension = (id: string, value: Buffer, critical = false) =>
  sequence(oid(id), ...(critical ? [TRUE] : []), der(0x04, value));

export const names = {
  dns: (text: string) => der(0x82, text),
  email: (text: string) => der(0x81, text),
  uri: (text: string) => der(0x86, text),
  address: (...bytes: number[]) => der(0x87, Buffer.from(bytes)),
  directory: (commonName: string) => der(0xa4, name(commonName)),
};

export const extensions = {
  ca: (pathLength?: number) =>
    extension(
      '551d13',
      sequence(TRUE, ...(pathLength === undefined ? [] : [der(0x02, Buffer.from([pathLength]))])),
      true,
    ),
  notCa: extension('551d13', sequence(), true),
  forSigning: extension('551d0f', hex('03020780'), true),
  forEncryption: extension('551d0f', hex('03020520'), true),
  forClients: extension('551d25', sequence(oid('2b06010505070302'))),
  forServers: extension('551d25', sequence(oid('2b06010505070301'))),
  alternatives: (...all: Buffer[]) => extension('551d11', sequence(...all)),
  permits: (base: Buffer) => extension('551d1e', sequence(der(0xa0, sequence(base))), true),
  excludes: (base: Buffer) => extension('551d1e', sequence(der(0xa1, sequence(base))), true),
  unknown: (critical: boolean, text = '') => extension('2a0304', der(0x0c, text), critical),
};

export const keys = {
  ec: (namedCurve = 'P-256') => generateKeyPairSync('ec', { namedCurve }),
  ed25519: () => generateKeyPairSync('ed25519'),
  rsa: (modulusLength = 2048, publicExponent = 65_537) =>
    generateKeyPairSync('rsa', { modulusLength, publicExponent }),
  /** Of five primes, since finding two that are so large can take a minute. */
  rsa8192() {
    const privateKey = createPrivateKey(
      execFileSync('openssl', ['genrsa', '-primes', '5', '8192'], { stdio: 'pipe' }),
    );
    return { privateKey, publicKey: createPublicKey(privateKey) };
  },
};

export interface Shape {
  name?: string;
  keys?: { publicKey: KeyObject; privateKey: KeyObject };
  /** Without any, the certificate is of version 1. */
  extensions?: Buffer[];
  /** From and until, in days from now. */
  days?: [number, number];
  hash?: 'sha1' | 'sha256';
}

export interface Made {
  name: string;
  serial: string;
  keys: NonNullable<Shape['keys']>;
  cert: string;
  key: string;
}

const SIGNATURES: Record<string, Buffer> = {
  'ec sha1': sequence(oid('2a8648ce3d0401')),
  'ec sha256': sequence(oid('2a8648ce3d040302')),
  'rsa sha1': sequence(oid('2a864886f70d010105'), hex('0500')),
  'rsa sha256': sequence(oid('2a864886f70d01010b'), hex('0500')),
};

/** Self-signed unless an issuer is given. */
export function make(shape: Shape, issuer?: Pick<Made, 'name' | 'keys'>): Made {
  const serial = `01${randomBytes(8).toString('hex')}`;
  const own = { name: shape.name ?? serial, keys: shape.keys ?? keys.ec() };
  const { days = [-30, 30], hash = 'sha256', extensions: all } = shape;
  const signer = issuer ?? own;
  const algorithm = SIGNATURES[`${signer.keys.privateKey.asymmetricKeyType} ${hash}`]!;
  const signed = sequence(
    ...(all ? [der(0xa0, hex('020102'))] : []),
    ...[der(0x02, hex(serial)), algorithm, name(signer.name), sequence(...days.map(time)), name(own.name)],
    own.keys.publicKey.export({ type: 'spki', format: 'der' }),
    ...(all ? [der(0xa3, sequence(...all))] : []),
  );
  const whole = sequence(signed, algorithm, der(0x03, hex('00'), sign(hash, signed, signer.keys.privateKey)));
  const key = own.keys.privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
  return { ...own, serial, key, cert: `${x509.PemConverter.encode(whole, 'CERTIFICATE')}\n` };
}

/** In PEM, from a CA with a P-256 key. */
export async function revocationList(ca: Made, revoked: Made[], days = 30): Promise<string> {
  const algorithm = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
  const pkcs8 = createPrivateKey(ca.key).export({ type: 'pkcs8', format: 'der' });
  const list = await x509.X509CrlGenerator.create({
    issuer: `CN=${ca.name}`,
    thisUpdate: new Date(Date.now() - 10 * DAY_MS),
    nextUpdate: new Date(Date.now() + days * DAY_MS),
    signingAlgorithm: algorithm,
    signingKey: await webcrypto.subtle.importKey('pkcs8', pkcs8, algorithm, false, ['sign']),
    entries: revoked.map(({ serial }) => ({
      serialNumber: serial,
      reason: x509.X509CrlReason.keyCompromise,
    })),
  });
  return `${x509.PemConverter.encode(list.rawData, 'X509 CRL')}\n`;
}
