/** Real Firefox and Chromium, each set up as docs/clients.md says. */
import { beforeAll, describe, expect, it } from 'vitest';
import { type Lab, PROXY, suiteLab, TARGET, tcpTarget, testLab, waitFor } from '../../lab/vitest.js';
import { type Browser, BROWSER_PACKAGES } from '../../peers/browser.js';
import { CHROMIUM_FLAGS, driveChromium } from '../../peers/chromium.js';
import { driveFirefox, FIREFOX_FLAGS } from '../../peers/firefox.js';
import { debianPackages } from '../../tools/debian.js';
import { canRun } from '../../tools/guard.js';
import { recipes, startUser, type User } from './user.js';

interface Session {
  user: User;
  browser: Browser;
}

async function startFirefox(user: User): Promise<Session> {
  user.install('firefox-esr', `exec /usr/bin/firefox-esr ${FIREFOX_FLAGS.join(' ')} "$@"`);
  await user.trustSite('profile');
  user.start(recipes('Firefox')[0]!);
  return { user, browser: await driveFirefox(user.net.client) };
}

async function startChromium(user: User, recipe: string): Promise<Session> {
  user.install('chromium', `exec /usr/bin/chromium ${CHROMIUM_FLAGS.join(' ')} "$@"`);
  await user.trustSite('.pki/nssdb');
  return { user, browser: await driveChromium(user.net.client, user.start(recipe), user.login) };
}

const webSocketEcho = (url: string) => `new Promise((resolve, reject) => {
  const socket = new WebSocket('${url}');
  socket.onopen = () => socket.send('hello');
  socket.onmessage = ({ data }) => resolve(data);
  socket.onerror = () => reject(new Error('the WebSocket failed'));
})`;

const UPLOAD = `fetch('/', { method: 'POST', body: 'x'.repeat(3e6) }).then((echo) => echo.text()).then((text) => text.length)`;

/** One browser for the tests of the enclosing suite. */
function sharedSession(start: (lab: Lab) => Promise<Session>): Session {
  const lab = suiteLab();
  const session = {} as Session; // filled before the first test
  beforeAll(async () => void Object.assign(session, await start(lab)));
  return session;
}

function sharedFirefox(blocked?: 'tcp' | 'udp'): Session {
  return sharedSession(async (lab) => {
    const user = await startUser(lab);
    if (blocked) await user.net.access.drop(`meta l4proto ${blocked}`);
    return startFirefox(user);
  });
}

/** What every browser must do. */
function browses(session: Session): void {
  it.each([
    ['https', 'wss'],
    ['http', 'ws'],
  ])('loads an %s:// page, uploads, and opens a %s:// WebSocket', async (scheme, webSocketScheme) => {
    const { browser, user } = session;
    expect(await browser.visit(`${scheme}://example.com/`)).toBe(`over ${scheme}\n`);
    expect(await browser.evaluate(UPLOAD)).toBe(3e6);
    expect(await browser.evaluate(webSocketEcho(`${webSocketScheme}://example.com/`))).toBe('hello');
    expect(user.site.credentialFields()).toEqual([]);
  });

  it('has passed the http:// URL to the proxy over HTTP/2', async () => {
    await session.user.carried({ kind: 'http', httpVersion: '2', target: 'example.com:80' });
  });

  it('loads a page by its IPv6 address', async () => {
    expect(await session.browser.visit(`https://[${TARGET.ipv6}]/`)).toBe('over https\n');
  });

  it('shows why an http:// URL is refused', async () => {
    expect(await session.browser.visit('http://denied.test/')).toContain('the target policy does not allow');
  });
}

describe.runIf(canRun('real browsers', 'root', 'go', 'apt-get'))('a user of the manual', () => {
  beforeAll(() => debianPackages(...BROWSER_PACKAGES));

  describe('with Firefox', () => {
    const session = sharedFirefox();
    browses(session);

    it('comes to speak HTTP/3 to the proxy', async () => {
      const { user, browser } = session;
      let sites = 0;
      // HTTP/2 can win Firefox's race for any one site.
      await waitFor('a tunnel on HTTP/3', async () => {
        await browser.visit(`https://site${++sites}.example.com/`);
        return (await user.proxy.metric('masque_tunnels_total', { kind: 'tcp', http_version: '3' })) > 0;
      });
    });
  });

  describe('with Firefox, where only HTTP/3 reaches the proxy,', () => {
    const session = sharedFirefox('tcp');

    it('loads a page over TCP, and then over QUIC through CONNECT-UDP', async () => {
      const { user, browser } = session;
      const visit = () => browser.visit('https://quic.example.com/page.txt');
      await user.site.serveQuic();
      expect(await visit()).toBe('over https\n');
      await waitFor('Firefox to follow Alt-Svc', async () => (await visit()) === 'over QUIC\n');
      for (const kind of ['tcp', 'udp'])
        await user.carried({ kind, httpVersion: '3', target: 'quic.example.com:443' });
    });

    it('is shown a refusal, and is not left waiting', async () => {
      await expect(session.browser.visit('https://denied.test/')).rejects.toThrow('e=proxyConnectFailure');
      await waitFor('the log line', () =>
        session.user.proxy.logs.find(({ target }) => target === 'denied.test:443'),
      );
    });
  });

  describe('with Firefox, where UDP is blocked,', () => {
    const session = sharedFirefox('udp');
    browses(session);

    it('does not bypass a proxy that is down', async () => {
      const { user, browser } = session;
      const withinReach = await tcpTarget(user.net.proxy, PROXY.ipv4, { port: 8080 });
      await user.proxy.process.stop('SIGKILL');
      await expect(browser.visit(`http://${PROXY.ipv4}:8080/`)).rejects.toThrow('about:neterror');
      expect(withinReach.connections).toEqual([]);
    });
  });

  describe('with Chromium', () => {
    const [byFlag, byPac] = recipes('Chromium');
    const session = sharedSession(async (lab) => startChromium(await startUser(lab), byFlag!));
    browses(session);

    it('is shown a refusal', async () => {
      await expect(session.browser.visit('https://denied.test/')).rejects.toThrow(
        'ERR_TUNNEL_CONNECTION_FAILED',
      );
    });

    it('and a PAC file goes past an endpoint that is down, for the chosen domain alone', async () => {
      const user = await startUser(testLab(), ['proxy.example.com:4444', 'proxy.example.com:4443']);
      const { browser } = await startChromium(user, byFlag!.replace(/^chromium .*/m, '') + byPac);
      expect(await browser.visit('https://example.com/')).toBe('over https\n');
      expect(await browser.visit('http://example.com/')).toBe('over http\n');
      await expect(browser.visit(`https://${TARGET.ipv4}/`)).rejects.toThrow('ERR_ADDRESS_UNREACHABLE');
    });
  });
});
