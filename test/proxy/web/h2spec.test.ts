/** h2spec, the conformance suite for HTTP/2 (RFC 7540, which RFC 9113 has replaced) and HPACK. */
import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { type RunningProxy, startProxy, testLab } from '../../lab/vitest.js';
import { goPrograms } from '../../tools/go.js';
import { canRun } from '../../tools/guard.js';

const CLOSED_STREAM = 'RFC 9113 section 5.1 lets frames on any closed stream be dropped';
const OLD_PRIORITIES = 'RFC 9113 section 5.3.2 deprecates dependencies, and we turn them off in SETTINGS';
const UNREAD_CONTENT =
  'the proxy answers this path without reading content; forwarding.test.ts checks lengths';

const EXPECTED_FAILURES: Record<string, string> = {
  'http2/3.5/2': 'bytes that are not the preface are taken for HTTP/1.1, and get its 400 before the close',
  'http2/4.2/1': "it sends a frame of our largest size, 128 KiB, past the stream's window of 64 KiB",
  'http2/4.2/3': 'it takes 17 KiB for too large a frame, although we allow 128 KiB',
  'http2/5.1/8': CLOSED_STREAM,
  'http2/5.1/11': CLOSED_STREAM,
  'http2/5.3.1/1': OLD_PRIORITIES,
  'http2/5.3.1/2': OLD_PRIORITIES,
  'http2/8.1.2.6/1': UNREAD_CONTENT,
  'http2/8.1.2.6/2': UNREAD_CONTENT,
};

/** It passes when the answer has closed the stream before the frame comes. */
const MAY_PASS = 'http2/4.2/1';

/** Some cases assume that the answer does not come between two of their writes, as it can on a busy machine. */
const SECOND_CHANCES = 3;

/** Runs the given cases, or all of them, and says of each whether it passed. */
async function h2spec(proxy: RunningProxy, cases: string[] = []): Promise<Map<string, boolean>> {
  const report = proxy.host.lab.file('report.xml', '');
  // This is the one path with content, which the cases on flow control need.
  const target = ['--host', proxy.address, '--port', String(proxy.port), '--path', '/.well-known/pvd'];
  const flags = [...target, '--tls', '--insecure', '--strict', '--junit-report', report];
  await proxy.host.attempt(`${await goPrograms('test/peers/h2spec')}/h2spec`, [...flags, ...cases], {
    timeout: 200_000,
  });

  const results = new Map<string, boolean>();
  for (const [, section, suite] of readFileSync(report, 'utf8').matchAll(
    /<testsuite [^>]*package="(.*?)"(.*?)<\/testsuite>/gs,
  )) {
    const outcomes = suite!.split('<testcase ').slice(1);
    outcomes.forEach((outcome, i) =>
      results.set(`${section}/${i + 1}`, !/<(error|failure|skipped)/.test(outcome)),
    );
  }
  return results;
}

describe.runIf(canRun('h2spec', 'go'))('h2spec', () => {
  it('fails in the expected cases, and in no other', { timeout: 240_000 }, async () => {
    const proxy = await startProxy(testLab().loopback, { spec: { pvd: { enabled: true } } });
    const results = await h2spec(proxy);
    expect(results.size).toBe(146);
    results.set(MAY_PASS, false);
    const surprises = () =>
      [...results].filter(([name, passed]) => passed === name in EXPECTED_FAILURES).map(([name]) => name);
    for (let chance = 0; chance < SECOND_CHANCES; chance++) {
      // A report numbers only the cases that ran, so each is run alone.
      for (const name of surprises())
        results.set(name, [...(await h2spec(proxy, [name])).values()].join() === 'true');
    }
    expect(surprises()).toEqual([]);
  });
});
