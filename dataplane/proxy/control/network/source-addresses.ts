/** Which of `spec.egress.sourceAddresses` this node holds. With that list, nothing leaves from any other. Pure. */
import { createHash } from 'node:crypto';
import {
  type Address,
  type Cidr,
  contains,
  formatAddress,
  type IpVersion,
  parseCidr,
} from '../../../../crds/address.js';
import type { NodeAddress } from './addresses.js';

/** Of each family. A power of two, since the last bits of a masqueraded client's address choose among them. */
export const MAX_SOURCES = 16;
export const NO_SOURCE_ADDRESS = 'NoSourceAddress';

/** No target beyond the node or its link could answer these. */
const UNUSABLE = ['127.0.0.0/8', '169.254.0.0/16', '::1', 'fe80::/10'].map(parseCidr);

export type HeldSources = Record<IpVersion, readonly Address[]>;

/** What a masqueraded client's address is translated to. */
export function translatedSource(held: HeldSources, { version, value }: Address): Address | undefined {
  return held[version][Number(value % BigInt(MAX_SOURCES)) % held[version].length];
}

export class SourceAddresses {
  /** Undefined while none are listed, and the node's routes choose. */
  held?: HeldSources;
  private listed: readonly Cidr[] = [];
  private node: readonly NodeAddress[] = [];

  get warning(): string | undefined {
    const lacking = ([4, 6] as const).filter(
      (version) => this.listed.some((cidr) => cidr.version === version) && !this.held?.[version].length,
    );
    if (lacking.length === 0) return undefined;
    const families = lacking.map((version) => `IPv${version}`).join(' or ');
    return `This node holds no ${families} address of spec.egress.sourceAddresses, so it reaches no such target.`;
  }

  /** The fewest that a usable family has. */
  get count(): number {
    const counts = Object.values(this.held ?? {}).map(({ length }) => length);
    return counts.some(Boolean) ? Math.min(...counts.filter(Boolean)) : 1;
  }

  update({ listed, node = this.node }: { listed?: readonly string[]; node?: readonly NodeAddress[] }): void {
    this.listed = listed?.map(parseCidr) ?? this.listed;
    this.node = node;
    this.held = this.listed.length > 0 ? { 4: this.select(4), 6: this.select(6) } : undefined;
  }

  serves({ version }: Address): boolean {
    return this.held?.[version].length !== 0;
  }

  /** In the order to try them. An identity's is always the same, since some sites tie a session to an address. */
  orderFor(identity: string, version: IpVersion): Address[] {
    const all = this.held?.[version] ?? [];
    const first = createHash('sha256').update(identity).digest().readUInt32BE() % (all.length || 1);
    return [...all.slice(first), ...all.slice(0, first)];
  }

  private select(version: IpVersion): Address[] {
    const within = (cidrs: readonly Cidr[], address: Address): boolean =>
      cidrs.some((cidr) => contains(cidr, address));
    const usable = this.node.filter(
      (each) =>
        each.version === version && each.assigned && within(this.listed, each) && !within(UNUSABLE, each),
    );
    return [...new Map(usable.map((each) => [formatAddress(each), each])).values()].slice(0, MAX_SOURCES);
  }
}
