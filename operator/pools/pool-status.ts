/** What an AddressPool's status should say. Pure. */
import type { AddressBlockSpec } from '../../crds/address-block.js';
import { cidrSize, formatCidr, overlaps, type Cidr, type IpVersion } from '../../crds/address.js';
import type { PoolReason } from '../../crds/conditions.js';
import type { AddressPoolStatus } from '../../crds/statuses.js';
import { fails, holds, type Verdict } from '../kube/status-writer.js';
import { AddressSpace, compareCidrs } from '../world/address-space.js';
import { blockPrefix, type Pool } from '../world/pool-ranges.js';

/** Keeps the object far below the API server's limit of 1.5 MiB. */
export const MAX_BLOCKS_IN_STATUS = 2048;

export interface BlockUse {
  cidr: Cidr;
  pool: string;
  leased: bigint;
  /** Missing if the AddressBlock was deleted under its pod. */
  spec?: AddressBlockSpec;
}

export interface PoolReport {
  fields: Omit<AddressPoolStatus, 'conditions' | 'observedGeneration'>;
  verdicts: { Ready: Verdict<PoolReason>; Available: Verdict<PoolReason> };
}

function readiness(pool: Pool, blocks: readonly BlockUse[]): Verdict<PoolReason> {
  if (pool.fault) return fails(pool.fault.reason, pool.fault.message);
  const foreign = blocks.find(
    ({ cidr, pool: name }) => name !== pool.name && pool.ranges.some((range) => overlaps(range, cidr)),
  );
  if (!foreign) return holds('Usable');
  const where = `${formatCidr(foreign.cidr)} is a block of the pool ${foreign.pool}`;
  return fails('OverlapsBlocks', `${where}. Such blocks are skipped until their leases have ended.`);
}

function availability(pool: Pool, blocks: readonly BlockUse[]): Verdict<PoolReason> {
  const space = new AddressSpace(blocks.map(({ cidr }) => cidr));
  const isFull = (version: IpVersion): boolean => {
    const ranges = pool.ranges.filter((range) => range.version === version);
    return ranges.length > 0 && !ranges.some((range) => space.findFree(range, blockPrefix(pool, range)));
  };
  const full = ([4, 6] as const).filter(isFull).map((version) => `IPv${version}`);
  if (full.length === 0) return holds('BlocksFree');
  return fails('Exhausted', `Every ${full.join(' and ')} block is held. Add a range to spec.cidrs.`);
}

export function reportPool(
  pool: Pool,
  blocks: readonly BlockUse[],
  nodeAddress: (node: string, version: IpVersion) => string | undefined,
): PoolReport {
  const own = blocks.filter((block) => block.pool === pool.name).sort((a, b) => compareCidrs(a.cidr, b.cidr));
  const counts = (version: IpVersion): AddressPoolStatus['ipv4'] => {
    const total = (values: bigint[]): string => String(values.reduce((sum, value) => sum + value, 0n));
    const ofVersion = own.filter(({ cidr }) => cidr.version === version);
    return {
      total: total(pool.ranges.filter((range) => range.version === version).map(cidrSize)),
      allocated: total(ofVersion.map(({ cidr }) => cidrSize(cidr))),
      leased: total(ofVersion.map(({ leased }) => leased)),
    };
  };
  const listed = own.slice(0, MAX_BLOCKS_IN_STATUS).flatMap(({ cidr, spec }) => {
    if (!spec) return [];
    const { node, proxy } = spec;
    return {
      cidr: spec.cidr,
      node,
      nodeAddress: nodeAddress(node, cidr.version),
      proxy: `${proxy.namespace}/${proxy.name}`,
    };
  });
  return {
    fields: { ipv4: counts(4), ipv6: counts(6), blockCount: own.length, blocks: listed },
    verdicts: { Ready: readiness(pool, blocks), Available: availability(pool, blocks) },
  };
}
