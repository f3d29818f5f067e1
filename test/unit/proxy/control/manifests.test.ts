import { spawnSync } from 'node:child_process';
import { createPrivateKey, generateKeyPairSync } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { parseAllDocuments, stringify } from 'yaml';
import { issueAuthority } from '../../../../dataplane/contract/keys/certificates.js';
import { readKeyPair } from '../../../../dataplane/contract/keys/key-material.js';
import {
  ConfigError,
  MAX_FILE_BYTES,
  parseDocuments,
  readDocuments,
  readFiles,
} from '../../../../dataplane/proxy/control/config/documents.js';
import {
  readProxyConfig,
  type ReadOptions,
} from '../../../../dataplane/proxy/control/config/proxy-config.js';
import { createAuthority, MASQUE, suiteLab } from '../../../lab/vitest.js';

const CLEAN = `apiVersion: masque-operator.dev/v1alpha1
kind: MasqueProxy
metadata: {name: edge, namespace: masque}
spec:
  port: 4443
  auth:
    tokens: {secretName: tokens}
  targets:
    - action: Allow
      cidrs: [10.0.0.0/8]
      ports: ["53"]
  addressPools: [clients]
---
apiVersion: masque-operator.dev/v1alpha1
kind: AddressPool
metadata: {name: clients}
spec:
  cidrs: [10.77.0.7/32, "fd77::/64"]
---
apiVersion: v1
kind: Secret
metadata: {name: tokens, namespace: masque}
stringData: {alice: s3cret}
`;
const objects = parseAllDocuments(CLEAN).map((document) => document.toJS());
const lab = suiteLab();

const read = (bytes: string | Buffer, options?: ReadOptions) =>
  readProxyConfig(parseDocuments({ name: 'm.yaml', bytes: Buffer.from(bytes) }), options);
const edited = (from: string, to: string) => (expect(CLEAN).toContain(from), CLEAN.replace(from, to));
const withData = (token: Buffer) =>
  edited('stringData: {alice: s3cret}', `data: {alice: ${token.toString('base64')}}`);
const utf16 = (text: string) => Buffer.from(text, 'utf16le');

describe('manifests as people save them', () => {
  const clean = read(CLEAN);

  it('reads the clean form', () => {
    expect(clean).toMatchObject({ name: 'edge', namespace: 'masque', spec: { port: 4443 } });
    expect(clean.tokens).toEqual(new Map([['alice', 's3cret']]));
    expect(clean.ownBlocks.map((block) => block.cidr)).toEqual(['10.77.0.7/32', 'fd77::/64']);
  });

  const fromCluster = objects.map((object) => ({
    ...object,
    metadata: { ...object.metadata, uid: '1', creationTimestamp: null, managedFields: [{ manager: 'helm' }] },
    status: { conditions: [] },
  }));
  const foreign = [
    '# Source: chart/templates/empty.yaml',
    '{apiVersion: apps/v1, kind: Deployment, metadata: {name: edge}, spec: {replicas: 2}}',
    '{apiVersion: v1, kind: Service, metadata: {name: edge}}',
    '{apiVersion: metallb.io/v1beta1, kind: AddressPool, metadata: {name: clients}}',
    '{apiVersion: v1, kind: Secret, metadata: {name: unrelated}, data: {key: "not base64"}}',
    '{apiVersion: v1, kind: Secret, metadata: {name: tokens, namespace: other}, stringData: {eve: x}}',
  ];

  it.each<[string, string | Buffer]>([
    ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
    ['CR', CLEAN.replaceAll('\n', '\r')],
    ['a byte-order mark', `\uFEFF${CLEAN}`],
    ['files with byte-order marks, joined', `\uFEFF${CLEAN.replaceAll('---\n', '---\n\uFEFF')}`],
    ["PowerShell's UTF-16", utf16(`\uFEFF${CLEAN.replaceAll('\n', '\r\n')}`)],
    ['big-endian UTF-16', utf16(`\uFEFF${CLEAN}`).swap16()],
    ['UTF-16 with no mark', utf16(CLEAN)],
    ['a comment in a legacy code page', Buffer.from(`# café\n${CLEAN}`, 'latin1')],
    ['a JSON List with tabs', JSON.stringify({ apiVersion: 'v1', kind: 'List', items: objects }, null, '\t')],
    ['a JSON array', JSON.stringify(objects)],
    ['JSON objects in a row, as jq prints them', objects.map((o) => JSON.stringify(o, null, 2)).join('\n')],
    ['kubectl get -o yaml', stringify({ apiVersion: 'v1', kind: 'List', items: fromCluster, metadata: {} })],
    ['helm template', [...foreign, CLEAN].join('\n---\n')],
    ['empty documents', `---\n---\n${CLEAN}---\n\n---\nnull\n...\n`],
    [
      'anchors and merges',
      edited('namespace: masque}', 'namespace: masque, x: &rule {action: Allow}}').replace(
        '- action: Allow',
        '- <<: *rule',
      ),
    ],
    ['a field with no value', edited('  port: 4443', '  port: 4443\n  tls:')],
    ['a port as a string', edited('4443', '"4443"')],
    ['a bare address for a CIDR', edited('10.77.0.7/32', '10.77.0.7')],
    ['IPv6 in upper case', edited('fd77::/64', 'FD77:0::/64')],
    ['a token with a trailing newline', withData(Buffer.from('s3cret\n'))],
    ['a token that PowerShell wrote', withData(utf16('\uFEFFs3cret\r\n'))],
    ['stringData over data', edited('stringData:', 'data: {alice: b2xk}\nstringData:')],
  ])('%s gives the same', (_, form) => {
    expect(read(form)).toEqual(clean);
  });

  it('reads a folder, and leaves out what is not a manifest', () => {
    const folder = lab.directory();
    objects.forEach((object, i) =>
      writeFileSync(`${folder}/${i}.${['yaml', 'YML', 'json'][i]}`, stringify(object)),
    );
    for (const name of ['README.md', '.0.yaml', '0.yaml~']) writeFileSync(`${folder}/${name}`, '{');
    mkdirSync(`${folder}/..data`);
    expect(readProxyConfig(readDocuments([folder]))).toEqual(clean);
  });

  it('reads standard input, and prints no secret', () => {
    const run = (input: string) =>
      spawnSync(process.execPath, [MASQUE, 'serve', '--dry-run', '-f', '-'], { input, encoding: 'utf8' });
    const good = run(CLEAN);
    expect(good).toMatchObject({ status: 0, stdout: expect.stringContaining('port: 4443') });
    expect(good.stdout).not.toContain('s3cret');
    expect(run(edited('port:', 'prot:'))).toMatchObject({
      status: 1,
      stderr: 'standard input:5: spec.prot: unknown field; did you mean "port"?\n',
    });
  });

  it('chooses among several proxies by name', () => {
    const two = `${CLEAN}---\n${stringify({ ...objects[0], metadata: { name: 'other' }, spec: {} })}`;
    expect(read(two, { name: 'other' }).spec.port).toBe(443);
    expect(() => read(two)).toThrow('choose one of edge, other with --name');
  });
});

describe('mistakes', () => {
  it.each<[string, string, string]>([
    [
      'cidrs: [10.0',
      'cdirs: [10.0',
      'm.yaml:10: spec.targets[0].cdirs: unknown field; did you mean "cidrs"?',
    ],
    [
      'secretName',
      'secretname',
      'm.yaml:7: spec.auth.tokens.secretname: unknown field; did you mean "secretName"?',
    ],
    ['spec:', 'sepc:', 'm.yaml:4: sepc: unknown field; did you mean "spec"?'],
    [
      '10.0.0.0/8',
      '10.1.2.3/8',
      'm.yaml:10: spec.targets[0].cidrs[0]: "10.1.2.3/8" has host bits set; did you mean 10.0.0.0/8?',
    ],
    ['Allow', 'allow', 'm.yaml:9: spec.targets[0].action: must be Allow or Deny; did you mean "Allow"?'],
    ['4443', '70000', 'm.yaml:5: spec.port: must be from 1 to 65535'],
    ['[clients]', 'clients', 'm.yaml:12: spec.addressPools: must be a list, but is a string; put it in [ ]'],
    ['[clients]', '[client]', 'm.yaml:12: spec.addressPools[0]: no AddressPool named "client"'],
    ['secretName: tokens', 'secretName: token', 'did you mean "tokens"?'],
    [
      'kind: MasqueProxy',
      'kind: MasqeProxy',
      'm.yaml:2: kind: unknown kind "MasqeProxy"; did you mean "MasqueProxy"?',
    ],
    ['kind: MasqueProxy', 'kind: \uFF2D\uFF41\uFF53\uFF51\uFF55\uFF45Proxy', 'did you mean "MasqueProxy"?'],
    ['kind: Secret', 'kind: secret', 'm.yaml:21: kind: unknown kind "secret"; did you mean "Secret"?'],
    [
      'port: 4443',
      'workers: "2"',
      'm.yaml:5: spec.workers: must be a number, but is a string; remove the quotes',
    ],
    [
      'port: 4443',
      'offload: "false"',
      'spec.offload: must be true or false, but is a string; remove the quotes',
    ],
    ['apiVersion', '// exported\napiVersion', 'm.yaml:1: is a comment that neither JSON nor YAML allows'],
    ['v1alpha1', 'v1', 'm.yaml:1: apiVersion: must be masque-operator.dev/v1alpha1'],
    ['  port: 4443', '  port: 4443\n  port: 1', 'm.yaml:6: Map keys must be unique'],
    ['kind: MasqueProxy', 'kind:\u00A0MasqueProxy', 'm.yaml:2: has a no-break space'],
    ['apiVersion', '```yaml\napiVersion', 'm.yaml:1: is the fence of a Markdown code block'],
    ['  port: 4443', '\tport: 4443', 'm.yaml:5: '],
    [
      'port: 4443',
      'templates: {udp: ["/{target_host}"]}',
      'm.yaml:5: spec.templates.udp[0]: the URI template',
    ],
    [
      'port: 4443',
      'dns: {servers: ["127.0.0.1:0"]}',
      'm.yaml:5: spec.dns.servers[0]: "127.0.0.1:0" is not an address',
    ],
    [
      'port: 4443',
      'tls: {secretName: tokens}',
      'Secret "tokens": it needs the key "tls.crt", and has "alice"',
    ],
    ['port: 4443', 'nodeSelector: &self {a: *self}', 'm.yaml:1: an alias refers to itself'],
    ['10.77.0.7/32', '"fd77::/48"', 'm.yaml:18: spec.cidrs[1]: overlaps fd77::/48'],
    [
      'stringData: {alice: s3cret}',
      'data: {alice: s3cret}',
      'm.yaml:23: data.alice: is not base64; plain text goes under stringData',
    ],
    ['s3cret', '123456', 'm.yaml:23: stringData.alice: must be a string, but is a number; put it in quotes'],
    ['s3cret', '" "', 'key "alice": the token is empty'],
    ['s3cret', 's3cret, bob: s3cret', '"alice" and "bob" have the same token'],
    ['s3cret}', '"s3cret}', 'm.yaml:'],
    [
      's3cret',
      '*s3cret',
      'm.yaml:23: no anchor has the name of this alias; put a value that begins with * in quotes',
    ],
    ['{alice: s3cret}', '\n  alice: |s3cret', 'm.yaml:24: '],
  ])('%j written as %j', (from, to, message) => {
    const attempt = () => read(edited(from, to));
    expect(attempt).toThrow(ConfigError);
    expect(attempt).toThrow(message);
    expect(attempt).not.toThrow('s3cret');
  });

  it('does not guess at a value in a legacy code page', () => {
    expect(() => read(Buffer.from(edited('alice', 'zoë'), 'latin1'))).toThrow('m.yaml:23: is not UTF-8');
    // In Shift JIS, the second byte of a character can be a backslash.
    expect(() => read(Buffer.from(edited('alice', '"\x95\\\x8e\xa6"'), 'latin1'))).toThrow(
      'm.yaml:23: is not UTF-8',
    );
  });

  it('reads a file of the largest size, and stops past it even if the file never ends', () => {
    const sized = (size: number) => readFiles([lab.file('large.yaml', Buffer.alloc(size, '#'))]);
    expect(sized(MAX_FILE_BYTES)[0]!.bytes.length).toBe(MAX_FILE_BYTES);
    expect(() => sized(MAX_FILE_BYTES + 1)).toThrow('large.yaml: is larger than 16 MiB');
    expect(() => readFiles(['/dev/zero'])).toThrow('is larger than 16 MiB');
  });

  it('names a file that is missing, and says when there is no proxy', () => {
    expect(() => readDocuments(['/no/such.yaml'])).toThrow('/no/such.yaml: no such file or folder');
    expect(() => read('')).toThrow('the manifests hold no MasqueProxy');
  });

  it('generates nothing in a pod', () => {
    expect(() => read(CLEAN, { managed: true })).toThrow('spec.tls: is required with --assignment');
  });
});

describe('certificates and keys', () => {
  it('takes CRLF, indents, a chain in either order, and SEC1', async () => {
    const authority = await createAuthority();
    const { cert, key } = await authority.issue();
    const clean = readKeyPair(cert + authority.cert, key);
    const sec1 = createPrivateKey(key).export({ type: 'sec1', format: 'pem' }).toString();
    const parameters = '-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n';
    const untidy = (pem: string) => `subject=CN=x\r\n${pem.replaceAll('\n', ' \r\n  ')}`;
    expect(clean.cert).toBe(cert + authority.cert);
    expect(readKeyPair(untidy(authority.cert + cert), untidy(parameters + sec1))).toEqual(clean);
  });

  it('takes PKCS#1', () => {
    const [keyFile, certFile] = [lab.file('rsa.key', ''), lab.file('rsa.crt', '')];
    const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
    const pkcs1 = privateKey.export({ type: 'pkcs1', format: 'pem' }).toString();
    writeFileSync(keyFile, pkcs1);
    spawnSync('openssl', ['req', '-x509', '-key', keyFile, '-subj', '/CN=rsa', '-out', certFile]);
    const pair = readKeyPair(readFileSync(certFile, 'utf8'), pkcs1);
    expect(pair.key).toBe(privateKey.export({ type: 'pkcs8', format: 'pem' }));
  });

  it('says what is wrong with a pair', async () => {
    const [one, other] = [await issueAuthority('one'), await issueAuthority('other')];
    const pem = { type: 'pkcs8', format: 'pem' } as const;
    const locked = createPrivateKey(one.key).export({ ...pem, cipher: 'aes-128-cbc', passphrase: 'x' });
    const weak = generateKeyPairSync('rsa', { modulusLength: 1024 }).privateKey.export(pem);
    expect(() => readKeyPair(one.cert, other.key)).toThrow('does not belong to the certificate');
    expect(() => readKeyPair(one.key, one.cert)).toThrow('no certificate found');
    expect(() => readKeyPair(one.cert + other.cert.slice(0, 99), one.key)).toThrow('cut short');
    expect(() => readKeyPair(one.cert.replace(/\n.{64}/, ''), one.key)).toThrow('certificate 1 is damaged');
    expect(() => readKeyPair(one.cert, String(locked))).toThrow('has a passphrase');
    expect(() => readKeyPair(one.cert, String(weak))).toThrow('RSA of 2048 bits or more');
  });
});
