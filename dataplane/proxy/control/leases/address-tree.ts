import {
  addressBits,
  cidrAround,
  contains,
  covers,
  type Address,
  type Cidr,
} from '../../../../crds/address.js';

/** A range that is taken whole (`item`) or in part (`halves`). A free range has no node. */
interface Node<Item> {
  item?: Item;
  readonly halves: [Node<Item> | undefined, Node<Item> | undefined];
  /** The prefix length of the largest free range below. */
  largestFree: number;
}

const FULL = Infinity;

/** The ranges taken out of one block, as a binary trie: each step costs the same in a /26 and a /48. */
export class AddressTree<Item> {
  private root?: Node<Item>;

  constructor(readonly block: Cidr) {}

  /** The lowest free range with that prefix length. */
  findFree(prefix: number): Cidr | undefined {
    let { value, prefix: depth } = this.block;
    if ((this.root?.largestFree ?? depth) > prefix) return undefined;
    for (let node = this.root; node;) {
      depth++;
      const half = (node.halves[0]?.largestFree ?? depth) <= prefix ? 0 : 1;
      value |= BigInt(half) << BigInt(addressBits(this.block.version) - depth);
      node = node.halves[half];
    }
    return { version: this.block.version, value, prefix };
  }

  /** The items whose ranges overlap `cidr`, which lies in the block. */
  *overlapping(cidr: Cidr): Generator<Item> {
    if (!covers(this.block, cidr)) return;
    let node = this.root;
    for (let depth = this.block.prefix; node && !node.item && depth < cidr.prefix; depth++) {
      node = node.halves[this.half(cidr, depth)];
    }
    for (const pending = [node]; pending.length > 0;) {
      const next = pending.pop();
      if (next?.item) yield next.item;
      else if (next) pending.push(...next.halves);
    }
  }

  at(address: Address): Item | undefined {
    if (!contains(this.block, address)) return undefined;
    const [item] = this.overlapping(cidrAround(address));
    return item;
  }

  /** Takes a range that is free, or with no `item` gives back one that was taken. */
  set(cidr: Cidr, item: Item | undefined): void {
    this.root = this.update(this.root, this.block.prefix, cidr, item);
  }

  private update(
    node: Node<Item> | undefined,
    depth: number,
    cidr: Cidr,
    item?: Item,
  ): Node<Item> | undefined {
    if (depth === cidr.prefix) return item && { item, halves: [undefined, undefined], largestFree: FULL };
    node ??= { halves: [undefined, undefined], largestFree: depth };
    const { halves } = node;
    const half = this.half(cidr, depth);
    halves[half] = this.update(halves[half], depth + 1, cidr, item);
    node.largestFree = Math.min(halves[0]?.largestFree ?? depth + 1, halves[1]?.largestFree ?? depth + 1);
    return halves[0] || halves[1] ? node : undefined;
  }

  private half({ version, value }: Address, depth: number): 0 | 1 {
    return (value >> BigInt(addressBits(version) - depth - 1)) & 1n ? 1 : 0;
  }
}
