import { describe, expect, it } from 'vitest';
import { MASQUE, waitFor } from '../../lab/vitest.js';
import { canRun } from '../../tools/guard.js';
import { loopbackStage, shared } from '../stage.js';
import { ask, bearer, expectEcho, reconfigure } from './ask.js';

/** Made by libxcrypt and OpenSSL, with the password beside each. */
const HASHES = {
  bea: ['$2y$05$abcdefghijklmnopqrstuuHNbAKRhpaujgo33bRWs.NLUTJO3lOy2', 'correct horse'],
  april: ['$apr1$saltsalt$4hTtSAijnjF2ulcdLmGYp0', 'pässword '],
  shay: ['{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=', 'password'],
} as const;
const SLOW = '$2y$10$abcdefghijklmnopqrstuumi.6tHPO2Qec88Mv8TCBIPNC2I53L8i';
const UNSUPPORTED =
  '$6$salt$IxDD3jeSOb5eB1CX5LBsqZFVkJdido3OUILO5Ifz5iwMuTS4XMS130MTSuDDl3aCI6WouIL9AjRbLCelDCy.g.';

const basic = (user: string, password: string) => ({
  'proxy-authorization': `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`,
});

describe.runIf(canRun('passwords', 'go', 'python3'))('an htpasswd hash among the tokens', () => {
  const tokens = {
    ...Object.fromEntries(Object.entries(HASHES).map(([user, [hash]]) => [user, `${hash}\n`])),
    auth: `fay@corp.test:${HASHES.bea[0]}\n\n`,
    slow: SLOW,
    una: UNSUPPORTED,
  };
  const stage = shared((lab) => loopbackStage(lab, { tokens }));

  it.each(Object.entries(HASHES))(
    "admits %s's password, and never the hash",
    async (user, [hash, password]) => {
      const connection = await stage.connect();
      for (const wrong of [basic(user, hash), bearer(hash), basic(user, 'guess'), basic('alice', password)]) {
        expect(await ask(connection, stage.echo, wrong)).toMatch(/^407/);
      }
      await expectEcho(await connection.udp(stage.echo, basic(user, password)));
    },
  );

  it('may be a whole file, whose users are the identities', async () => {
    const connection = await stage.connect();
    expect(await ask(connection, stage.echo, bearer(tokens.auth.trim()))).toMatch(/^407/);
    await connection.udp(stage.echo, basic('fay@corp.test', 'correct horse'));
    const identities = async () => (await stage.proxy.admin.items('tunnels')).map(({ identity }) => identity);
    await waitFor('the identity', async () => (await identities()).includes('fay@corp.test'));
  });

  it('that cannot be checked admits nobody, and is warned of without being shown', async () => {
    const { proxy, hosts } = stage;
    const connection = await stage.connect();
    for (const given of [bearer(UNSUPPORTED), basic('una', UNSUPPORTED), basic('una', 'password')]) {
      expect(await ask(connection, stage.echo, given)).toMatch(/^407/);
    }
    const dryRun = await hosts.proxy.attempt(process.execPath, [
      MASQUE,
      'serve',
      '--dry-run',
      '-f',
      proxy.manifestFile,
    ]);
    expect(dryRun.code).toBe(0);
    for (const output of [dryRun.stderr, proxy.process.stdout]) {
      expect(output).toMatch(/una.*the password hash is not bcrypt/);
      expect(output).not.toContain('$6$');
    }
  });

  it("bounds the guesses at one user's password, and lets others in meanwhile", async () => {
    const connection = await stage.connect();
    await connection.udp(stage.echo, basic('slow', 'slow horse'));
    const guesses = Array.from({ length: 100 }, (_, i) => ask(connection, stage.echo, basic('slow', `${i}`)));
    await stage.proxy.waitForMetric('masque_limit_exceeded_total', { limit: 'password_checks' });
    await expectEcho(await stage.udp());
    await expectEcho(await connection.udp(stage.echo, basic('slow', 'slow horse')));
    expect(await ask(connection, stage.echo, basic('bea', 'another guess'))).toMatch(/^407/);
    expect(new Set((await Promise.all(guesses)).map((answer) => answer.slice(0, 3)))).toEqual(
      new Set(['407', '429']),
    );
  });

  it('closes its tunnels when it changes', async () => {
    const changed = await stage.udp(basic('bea', 'correct horse'));
    const kept = await stage.udp(basic('shay', 'password'));
    await reconfigure(stage.proxy, { tokens: { ...tokens, bea: HASHES.april[0] } });
    await changed.ended();
    expect(await ask(await stage.connect(), stage.echo, basic('bea', 'correct horse'))).toMatch(/^407/);
    await expectEcho(kept);
  });
});
