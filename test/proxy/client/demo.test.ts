/** `npm start`, as a user with no privilege, in a host of its own so that the usual ports are known to be free. */
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, rmdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { testLab, type Process } from '../../lab/vitest.js';
import { CHECKOUT } from '../../tools/command.js';
import { canRun } from '../../tools/guard.js';

const AS_NOBODY = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups', '--pdeathsig=keep'];

async function newcomer() {
  const lab = testLab();
  const host = await lab.host('laptop');
  // The checkout may lie where only root can reach, so the host sees it in a home that is open. Its
  // name has a space and a quote, which the printed commands must survive.
  const home = mkdtempSync(join(tmpdir(), "masque new'comer-"));
  const [checkout, temporary] = [join(home, 'checkout'), join(home, 'tmp')];
  for (const folder of [checkout, temporary]) mkdirSync(folder);
  for (const folder of [home, temporary]) chmodSync(folder, 0o777);
  lab.defer(() => {
    // The mount exists only in the host. Were it visible here, this would fail before anything is deleted.
    rmdirSync(checkout);
    rmSync(home, { recursive: true });
  });
  await host.run('mount', ['--bind', '-o', 'ro', CHECKOUT, checkout]);

  const env = { HOME: home, TMPDIR: temporary, npm_config_update_notifier: 'false', npm_config_cache: home };
  const command = (...argv: string[]) => [...AS_NOBODY.slice(1), 'env', `--chdir=${checkout}`, ...argv];
  return {
    host,
    temporary,
    start: (...argv: string[]) => host.spawn('setpriv', command(...argv), { env }),
    // A namespace of processes ends all that npm starts, whatever npm does with a signal.
    startWithChildren: (...argv: string[]) =>
      host.spawn('unshare', ['--pid', '--fork', '--kill-child', 'setpriv', ...command(...argv)], { env }),
    paste: (line: string) => host.run('setpriv', command('sh', '-c', line), { env }),
  };
}

async function printedCommands(demo: Process) {
  await demo.waitForOutput(/Stop it with Ctrl-C/, 60_000);
  const [send = '', check = '', metrics = ''] = demo.stdout.match(/^ {2}\S.*/gm) ?? [];
  return { send, check, metrics };
}

describe.runIf(canRun('npm start', 'root', 'curl'))('npm start', () => {
  it('runs a proxy without root, and the commands that it prints work', async () => {
    const user = await newcomer();
    const demo = user.startWithChildren('npm', 'start');
    const { send, check, metrics } = await printedCommands(demo);

    expect(demo.stdout).toContain('https://127.0.0.1:4443');
    expect(await user.paste(send)).toBe('hello\n');
    expect(await user.paste(check)).toMatch(/^UDP +yes +yes +yes$/m);
    expect(await user.paste(metrics)).toMatch(/^masque_packets_total\{.*\} [1-9]/m);
    expect(await user.host.sh("ss -Hltun | awk '{print $5}' | cut -d: -f1 | sort -u")).toBe('127.0.0.1\n');
  });

  it('takes other ports when the usual ones are in use, and leaves nothing on Ctrl-C', async () => {
    const user = await newcomer();
    await Promise.all([user.host.udpSocket('127.0.0.1', 4443), user.host.listen('127.0.0.1', 9464)]);
    const demo = user.start(process.execPath, 'dist/dataplane/cli/demo.js');
    const { send } = await printedCommands(demo);

    expect(demo.stdout).not.toMatch(/:(4443|9464)\b/);
    expect(await user.paste(send)).toBe('hello\n');
    expect(await demo.stop('SIGINT')).toEqual({ code: 0, signal: null });
    expect(readdirSync(user.temporary)).toEqual([]);
  });
});
