import { expect, it } from 'vitest';
import { environmentHasProxy } from '../../../operator/kubectl/http-proxy.js';

it.each([
  ['https://api.example.test', '', true],
  ['https://api.example.test', '*', false],
  ['https://api.example.test', 'other.test, Example.test', false],
  ['https://api.example.test', '*.example.test', false],
  ['https://api.example.test', 'example.test:443', false],
  ['https://api.example.test:6443', 'example.test:443', true],
  ['https://api.example.test', 'ample.test', true],
  ['https://example.test', '.example.test', true],
  ['https://192.0.2.1:6443', '192.0.2.0/24', false],
  ['https://192.0.2.1:6443', '2.1,2001:db8::/32', true],
  ['https://[2001:db8::1]:6443', '[2001:db8::1]:6443', false],
  ['https://127.0.0.1:6443', '', false],
  ['https://localhost', '', false],
  ['http://api.example.test', '', false],
])('with HTTPS_PROXY, %s and NO_PROXY=%j is proxied: %s', (server, NO_PROXY, proxied) => {
  expect(environmentHasProxy(server, { HTTPS_PROXY: 'http://proxy.test', NO_PROXY })).toBe(proxied);
});
