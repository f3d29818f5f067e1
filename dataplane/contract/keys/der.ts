/**
 * Splits DER (X.690) into elements, for the fields of certificates and CRLs that Node does not show.
 * It copies nothing and descends only where asked, so a CRL of 20,000 entries is read in one short pass.
 */

export interface Element {
  readonly tag: number;
  readonly content: Buffer;
}

export const TAG = {
  boolean: 0x01,
  integer: 0x02,
  utcTime: 0x17,
  generalizedTime: 0x18,
  bmpString: 0x1e,
  sequence: 0x30,
  /** Add the number of a constructed, context-specific field. */
  context: 0xa0,
};

/** The elements that lie end to end in `bytes`. Throws on an indefinite length and on a cut element. */
export function elementsIn(bytes: Buffer): Element[] {
  const elements: Element[] = [];
  for (let at = 0; at < bytes.length;) {
    const first = bytes.readUInt8(at + 1);
    const start = at + 2 + (first < 0x80 ? 0 : first - 0x80);
    const end = start + (first < 0x80 ? first : bytes.readUIntBE(at + 2, first - 0x80));
    if (end > bytes.length) throw new Error('a DER element is cut short');
    elements.push({ tag: bytes.readUInt8(at), content: bytes.subarray(start, end) });
    at = end;
  }
  return elements;
}

export function childrenOf(element: Element | undefined): Element[] {
  if (!element) throw new Error('a DER element is missing');
  return elementsIn(element.content);
}

/** The members of the one SEQUENCE that `bytes` holds. */
export function sequenceIn(bytes: Buffer): Element[] {
  const [sequence, extra] = elementsIn(bytes);
  if (sequence?.tag !== TAG.sequence || extra) throw new Error('expected one DER sequence');
  return childrenOf(sequence);
}

export function hexOf(element: Element | undefined): string {
  if (!element) throw new Error('a DER element is missing');
  return element.content.toString('hex');
}
