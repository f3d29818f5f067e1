import { covers, formatCidr, parseCidr } from '../../../../crds/address.js';
import type { AssignedBlock } from '../../../contract/pod-contract.js';
import type { Lease } from './lease-allocator.js';

/**
 * With no operator to drain a range first, a pool edit takes effect at once. So that it cuts off nobody, each
 * live lease that `next` leaves out becomes a draining block of its own, with the egress that it had.
 */
export function retiredBlocks(
  leases: Iterable<Lease>,
  previous: readonly AssignedBlock[],
  next: readonly AssignedBlock[],
): AssignedBlock[] {
  const staying = next.map(({ cidr }) => parseCidr(cidr));
  const old = new Map(previous.map((block) => [block.cidr, block]));
  return [...leases].flatMap((lease) => {
    const block = old.get(lease.block);
    if (!block || staying.some((cidr) => covers(cidr, lease.cidr))) return [];
    const cidr = formatCidr(lease.cidr);
    return [{ ...block, id: `retired/${cidr}`, cidr, draining: true }];
  });
}
