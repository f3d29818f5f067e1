import { describe, expect, it } from 'vitest';
import { readRevocationLists } from '../../../../dataplane/contract/keys/client-trust.js';
import { readCertificates } from '../../../../dataplane/contract/keys/key-material.js';
import { pemContent } from '../../../../dataplane/contract/keys/pem.js';
import { extensions, make, revocationList } from '../../../proxy/control/certificate-shapes.js';

const [ca, other] = [make({ extensions: [extensions.ca()] }), make({ extensions: [extensions.ca()] })];
const leaf = make({}, ca);
const crl = await revocationList(ca, [leaf]);

function read(key: string, content: Buffer | string) {
  const warnings: string[] = [];
  const files = {
    'ca.crt': Buffer.from(ca.cert),
    'ca.key': Buffer.from(ca.key),
    [key]: Buffer.from(content),
  };
  const lists = readRevocationLists(files, readCertificates(ca.cert), (message) => warnings.push(message));
  return { serials: lists.map(({ entries }) => entries && [...entries.serials]), warnings, lists };
}

describe('a CRL beside the CA', () => {
  it.each([
    ['PEM with CRLF', crl.replaceAll('\n', '\r\n')],
    ['PEM in UTF-16', Buffer.from(`\ufeff${crl}`, 'utf16le')],
    ['DER', pemContent(crl)],
  ])('is read from %s, under any key', (_, content) => {
    expect(read('revoked', content)).toMatchObject({ serials: [[leaf.serial]], warnings: [] });
  });

  it.each([
    ['cut DER', pemContent(crl).subarray(0, 60)],
    ['a certificate', ca.cert],
    ['a page of HTML', '<html>Not found</html>'],
  ])('is unreadable if it is %s, and stays so on its way to a pod', (_, content) => {
    const { serials, warnings, lists } = read('ca.crl', content);
    expect([serials, warnings]).toEqual([[undefined], [expect.stringContaining('no client certificate')]]);
    expect(read('ca.crt', ca.cert + lists[0]!.pem).serials).toEqual([undefined]);
  });

  it('is absent where its key is empty', () => {
    expect(read('ca.crl', '\n')).toMatchObject({ serials: [], warnings: [] });
  });

  it('is warned of if another CA made it', async () => {
    const { warnings } = read('ca.crl', await revocationList(other, []));
    expect(warnings).toEqual([expect.stringContaining('from no CA in ca.crt')]);
  });
});
