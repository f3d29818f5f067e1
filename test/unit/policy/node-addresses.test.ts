import { readFile } from 'node:fs/promises';
import { afterEach, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { formatCidr } from '../../../crds/address.js';
import { addon } from '../../../dataplane/io/addon.js';
import { POLL_MS, watchNodeAddresses } from '../../../dataplane/policy/node-addresses.js';

vi.mock('node:fs/promises');
vi.mock('../../../dataplane/io/addon.js', () => ({
  addon: { openRouteNotices: vi.fn(), takeRouteNotices: vi.fn(), closeFd: vi.fn() },
}));

const [FIRST, SECOND] = ['203.0.113.1', '203.0.113.2'];
const NOTICES = 7;

function nodeHas(address: string) {
  const trie = `  |-- ${address}\n     /32 host LOCAL\n`;
  vi.mocked(readFile).mockImplementation(async (file) => (file === '/proc/net/fib_trie' ? trie : ''));
}

const notice = () => vi.mocked(addon.takeRouteNotices).mockReturnValueOnce(true);

/** Gives a function that lets one poll pass, and returns the last addresses reported. */
async function watch() {
  let seen: string[] = [];
  onTestFinished(await watchNodeAddresses((cidrs) => (seen = cidrs.map(formatCidr))));
  return async () => {
    await vi.advanceTimersByTimeAsync(POLL_MS);
    return seen;
  };
}

describe("watching the node's addresses", () => {
  beforeEach(() => {
    vi.useFakeTimers();
    vi.resetAllMocks();
    vi.mocked(addon.openRouteNotices).mockReturnValue(NOTICES);
    nodeHas(FIRST);
  });
  afterEach(() => vi.useRealTimers());

  it('reads the routes again only after a notice', async () => {
    const poll = await watch();
    nodeHas(SECOND);
    expect(await poll()).toContain(`${FIRST}/32`);
    notice();
    expect(await poll()).toContain(`${SECOND}/32`);
  });

  it('keeps the last list when reading fails, and tries again without a further notice', async () => {
    const poll = await watch();
    vi.mocked(readFile).mockRejectedValue(Object.assign(new Error('too many files'), { code: 'EMFILE' }));
    notice();
    expect(await poll()).toContain(`${FIRST}/32`);
    nodeHas(SECOND);
    expect(await poll()).toContain(`${SECOND}/32`);
  });

  it('reads at every poll where there are no notices', async () => {
    vi.mocked(addon.openRouteNotices).mockImplementation(() => {
      throw new Error('cannot listen for changes of routes');
    });
    const poll = await watch();
    nodeHas(SECOND);
    expect(await poll()).toContain(`${SECOND}/32`);
  });

  it('closes its socket once, however often it is stopped', async () => {
    const stop = await watchNodeAddresses(() => undefined);
    stop();
    stop();
    expect(vi.mocked(addon.closeFd).mock.calls).toEqual([[NOTICES]]);
  });
});
