/** The Huffman code of RFC 7541 appendix B. It is canonical, so the lengths of its codes define it. */
import { MalformedError } from '../../wire/malformed.js';

const EOS = 256;
const SHORTEST = 5;
const LONGEST = 30;

/** In bits, for each byte and then for EOS. */
const LENGTHS = [
  13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28, 28, 28, 28,
  28, 28, 28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 7,
  8, 15, 6, 12, 10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19,
  13, 14, 6, 15, 5, 6, 5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6, 6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13,
  28, 20, 22, 20, 20, 22, 22, 22, 23, 22, 23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21,
  22, 23, 22, 23, 23, 24, 22, 21, 20, 22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23,
  22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23, 26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25,
  19, 21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25,
  25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26, 30,
];

/** The symbols in the order of their codes. */
const SYMBOLS = [...LENGTHS.keys()].sort((a, b) => LENGTHS[a]! - LENGTHS[b]! || a - b);
const CODES = new Uint32Array(LENGTHS.length);
/** For each length: one past its last code, and what to add to a code to find its place in SYMBOLS. */
const LIMITS = new Int32Array(LONGEST + 1);
const OFFSETS = new Int32Array(LONGEST + 1);
/** Holds most strings, and a JWT, while they are decoded. */
const scratch = Buffer.alloc(4096);

for (let length = SHORTEST, code = 0, place = 0; length <= LONGEST; length++, code *= 2) {
  OFFSETS[length] = place - code;
  while (place < SYMBOLS.length && LENGTHS[SYMBOLS[place]!] === length) CODES[SYMBOLS[place++]!] = code++;
  LIMITS[length] = code;
}

/** The bytes that the latin1 text takes in this code. */
export function huffmanLength(text: string): number {
  let bits = 0;
  for (let i = 0; i < text.length; i++) bits += LENGTHS[text.charCodeAt(i) & 0xff]!;
  return Math.ceil(bits / 8);
}

export function writeHuffman(out: number[], text: string): void {
  // The last `count` bits of `pending` do not yet fill a byte.
  let pending = 0;
  let count = 0;
  for (let i = 0; i < text.length; i++) {
    const symbol = text.charCodeAt(i) & 0xff;
    for (let left = LENGTHS[symbol]!; left > 0;) {
      const taken = Math.min(left, 8 - count);
      left -= taken;
      pending = (pending << taken) | ((CODES[symbol]! >>> left) & ((1 << taken) - 1));
      count = (count + taken) & 7;
      if (count === 0) out.push(pending & 0xff);
    }
  }
  // Section 5.2 pads with ones.
  if (count > 0) out.push(((pending << (8 - count)) | (0xff >> count)) & 0xff);
}

/** Returns latin1 text. */
export function decodeHuffman(bytes: Uint8Array): string {
  const most = Math.floor((bytes.length * 8) / SHORTEST);
  const decoded = most <= scratch.length ? scratch : Buffer.allocUnsafe(most);
  let size = 0;
  let code = 0;
  let length = 0;
  for (let i = 0; i < bytes.length; i++) {
    const byte = bytes[i]!;
    for (let bit = 7; bit >= 0; bit--) {
      code = (code << 1) | ((byte >> bit) & 1);
      if (code >= LIMITS[++length]!) continue;
      const symbol = SYMBOLS[code + OFFSETS[length]!]!;
      if (symbol === EOS) throw new MalformedError('a Huffman string contains EOS');
      decoded[size++] = symbol;
      code = length = 0;
    }
  }
  if (length > 7 || code !== (1 << length) - 1) throw new MalformedError('a Huffman string is badly padded');
  return decoded.toString('latin1', 0, size);
}
