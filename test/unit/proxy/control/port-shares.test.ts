import { expect, it } from 'vitest';
import { checkPortShare, countPorts } from '../../../../dataplane/proxy/control/admission/port-shares.js';

it('counts the range without its reserved ports', () => {
  expect(countPorts('32768\t60999\n', '\n')).toBe(28_232);
  expect(countPorts('1000\t1999\n', '80,990-1009,1500,1998-3000\n')).toBe(1000 - 10 - 1 - 2);
});

it('gives one identity 21,616 of the default range, and the pod 24,703', () => {
  expect(() => checkPortShare(28_232, 21_615, 21_615)).not.toThrow();
  expect(() => checkPortShare(28_232, 21_616, 21_616)).toThrow('this identity');
  expect(() => checkPortShare(28_232, 24_702, 0)).not.toThrow();
  expect(() => checkPortShare(28_232, 24_703, 0)).toThrow('the proxy');
});
