/** curl, Go, Python, Node and git, each set up as docs/clients.md says. */
import { beforeAll, describe, expect, it } from 'vitest';
import { suiteLab, TARGET, waitFor } from '../../lab/vitest.js';
import { newCurl } from '../../tools/curl.js';
import { goPrograms } from '../../tools/go.js';
import { canRun } from '../../tools/guard.js';
import { IMAGE_NODE, nodeRelease } from '../../tools/node.js';
import { pythonEnvironment } from '../../tools/python.js';
import { recipes, startUser, type User } from './user.js';

const URLS = 'https://example.com/ http://example.com/';
const PAGES = 'over https\nover http\n';

describe.runIf(canRun('real programs as clients', 'root', 'go', 'python3', 'git'))(
  'a user of the manual',
  () => {
    const lab = suiteLab();
    const [curl] = recipes('curl');
    const [setUp, forGo] = recipes('Go, Python, git and other programs');
    let user: User;
    beforeAll(async () => void (user = await startUser(lab)));

    const python = async (script: string, urls: string) =>
      user.run(
        `${setUp} ${await pythonEnvironment('test/peers/python-http/requirements.txt')}/python -c '${script}' ${urls}`,
      );

    it('fetches with curl, and the site sees no credential', async () => {
      expect(await user.run(curl!)).toBe(PAGES);
      await user.carried({ kind: 'tcp', httpVersion: '1.1', target: 'example.com:443' });
      await user.carried({ kind: 'http', httpVersion: '1.1', target: 'example.com:80' });
      expect(user.site.credentialFields()).toEqual([]);
    });

    it('fetches with curl by the environment, and by --proxy-user', async () => {
      expect(await user.run(`${setUp} curl --proxy-cacert ca.crt ${URLS}`)).toBe(PAGES);
      expect(
        await user.run(curl!.replace(/--proxy-header ".*"/, () => '--proxy-user "default:$TOKEN"')),
      ).toBe(PAGES);
    });

    it.runIf(canRun('curl over HTTP/2', 'micromamba'))('fetches with a newer curl over HTTP/2', async () => {
      const flags = '--proxy-http2 --cacert /etc/ssl/certs/ca-certificates.crt';
      expect(await user.run(curl!.replace('curl', `${await newCurl()} ${flags}`))).toBe(PAGES);
      await user.carried({ kind: 'tcp', httpVersion: '2', target: 'example.com:443' });
      await user.carried({ kind: 'http', httpVersion: '2', target: 'example.com:80' });
    });

    it("fetches with Go's default client", async () => {
      const get = `${await goPrograms('test/peers/go-http')}/go-get`;
      // It agrees on h2 with the proxy here, and then speaks HTTP/1.1.
      expect(await user.run(`${setUp} ${get} https://example.com/`)).toBe('over https\n');
      expect(await user.run(`${setUp} ${forGo} ${get} ${URLS}`)).toBe(PAGES);
    });

    it.each(['requests', 'httpx'])(
      "fetches with Python's %s, by name and by IPv6 address",
      async (library) => {
        const script = `import sys, ${library}\nfor url in sys.argv[1:]: print(${library}.get(url).text, end="")`;
        const literals = URLS.replaceAll('example.com', `[${TARGET.ipv6}]`);
        expect(await python(script, `${URLS} ${literals}`)).toBe(PAGES + PAGES);
      },
    );

    it("fetches with Node's fetch", async () => {
      const script =
        'for (const url of process.argv.slice(1)) process.stdout.write(await (await fetch(url)).text())';
      expect(await user.run(`${setUp} ${await nodeRelease(IMAGE_NODE)}/node -e '${script}' ${URLS}`)).toBe(
        PAGES,
      );
    });

    it('clones with git', async () => {
      await user.run(`
      git init -q source && echo cloned > source/file && git -C source add file
      git -C source -c user.name=a -c user.email=a@example.com commit -qm first
      git clone -q --bare source ${user.site.folder}/repo.git && git -C ${user.site.folder}/repo.git update-server-info`);
      for (const scheme of ['https', 'http']) {
        const clone = `git clone -q ${scheme}://example.com/files/repo.git ${scheme}; cat ${scheme}/file`;
        expect(await user.run(`${setUp} ${clone}`)).toBe('cloned\n');
      }
    });

    it('who forgets the CA finds that in the log', async () => {
      await expect(user.run(curl!.replace('--proxy-cacert ca.crt', ''))).rejects.toThrow('certificate');
      await waitFor('the log line', () =>
        user.proxy.logs.find(({ error }) => error === 'tls_certificate_error'),
      );
    });
  },
);
