type Random = (bound: number) => number;

/** Where lengths, prefixes and varints change their meaning. */
const EDGES = [0x00, 0x01, 0x07, 0x0f, 0x1f, 0x20, 0x3f, 0x40, 0x7f, 0x80, 0xbf, 0xc0, 0xfe, 0xff];
const MAX_INPUT = 8192;

function mutateOnce(input: Buffer, other: Buffer, random: Random): Buffer {
  const at = random(input.length + 1);
  const span = 1 + random(1 << random(6));
  const replace = (removed: number, added: Buffer) =>
    Buffer.concat([input.subarray(0, at), added, input.subarray(at + removed)]);
  const sliceOf = (source: Buffer) => source.subarray(random(source.length + 1)).subarray(0, span);
  const byte = input[at] ?? 0;
  switch (random(9)) {
    case 0:
      return replace(1, Buffer.of(byte ^ (1 << random(8))));
    case 1:
      return replace(1, Buffer.of(byte + random(9) - 4));
    case 2:
      return replace(1, Buffer.of(random(256)));
    case 3:
      return replace(1, Buffer.of(EDGES[random(EDGES.length)]!));
    case 4:
      return replace(span, Buffer.alloc(span, EDGES[random(EDGES.length)]));
    case 5:
      return replace(span, Buffer.alloc(0));
    case 6:
      return replace(0, sliceOf(input));
    case 7:
      return replace(random(span), sliceOf(other));
    default:
      return input.subarray(0, at);
  }
}

/** A few changes to `input`, which may take pieces from `other`. Most are small, to keep the structure. */
export function mutate(input: Buffer, other: Buffer, random: Random): Buffer {
  for (let count = 1 + random(1 << random(4)); count > 0; count--) input = mutateOnce(input, other, random);
  return input.subarray(0, MAX_INPUT);
}
