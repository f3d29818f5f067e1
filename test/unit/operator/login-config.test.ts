import { expect, it } from 'vitest';
import { loginOf } from '../../../operator/kubectl/login-config.js';

const provider = (name: string, clientId?: string) => ({
  issuer: `https://${name}.test`,
  audience: 'masque',
  clientId,
});
const auth = { jwt: provider('machines'), jwtProviders: [provider('staff', 'a'), provider('guests', 'b')] };
const login = (issuer?: string) => loginOf({} as any, { spec: { auth } } as any, issuer);

it('signs in at the first provider that has a clientId, or at the one that --issuer names', async () => {
  expect(await login()).toMatchObject({ issuer: 'https://staff.test', clientId: 'a' });
  expect(await login('https://guests.test')).toMatchObject({ issuer: 'https://guests.test', clientId: 'b' });
});

it('names the choices if --issuer has no clientId', async () => {
  await expect(login('https://machines.test')).rejects.toThrow(
    'among the providers that have a clientId: https://staff.test, https://guests.test',
  );
});
