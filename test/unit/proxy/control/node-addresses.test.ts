import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { formatCidr } from '../../../../crds/address.js';
import { addon } from '../../../../dataplane/io/addon.js';
import { watchNodeAddresses } from '../../../../dataplane/proxy/control/network/addresses.js';
import { waitFor } from '../../../lab/index.js';

vi.mock('../../../../dataplane/io/addon.js', () => ({
  addon: { openAddressNotices: vi.fn(), localPrefixes: vi.fn() },
}));

const holding = (address: string) => [{ address, prefix: 32, device: 'eth0' }];

describe("watching the node's addresses where the kernel gives no notices", () => {
  beforeEach(() => {
    vi.resetAllMocks();
    vi.mocked(addon.openAddressNotices).mockImplementation(() => {
      throw new Error('cannot listen for changes of addresses');
    });
  });

  it('polls, and keeps the last list while reading fails', async () => {
    vi.mocked(addon.localPrefixes)
      .mockResolvedValueOnce(holding('203.0.113.1'))
      .mockRejectedValueOnce(Object.assign(new Error('too many files'), { code: 'EMFILE' }))
      .mockResolvedValue(holding('203.0.113.2'));
    const reports: string[][] = [];
    onTestFinished(await watchNodeAddresses((addresses) => reports.push(addresses.map(formatCidr))));
    await waitFor('a second report', () => reports.length > 1);
    expect(reports).toEqual([['203.0.113.1/32'], ['203.0.113.2/32']]);
  });

  it('fails if the first reading does', async () => {
    vi.mocked(addon.localPrefixes).mockRejectedValue(new Error('no netlink'));
    await expect(watchNodeAddresses(() => undefined)).rejects.toThrow('no netlink');
  });
});
