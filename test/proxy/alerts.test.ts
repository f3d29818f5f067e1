/** promtool's unit tests of the shipped rules: for each alert, series that raise it and series that do not. */
import { readFileSync } from 'node:fs';
import { beforeAll, describe, expect, it } from 'vitest';
import { parse, stringify } from 'yaml';
import { MONITORING_FOLDER } from '../../charts/monitoring/generate.js';
import { suiteLab } from '../lab/vitest.js';
import { attempt, CHECKOUT } from '../tools/command.js';
import { debianPackages } from '../tools/debian.js';
import { canRun } from '../tools/guard.js';

const RULE_FILE = `${CHECKOUT}/${MONITORING_FOLDER}/alerts.yaml`;
const RULES: any[] = parse(readFileSync(RULE_FILE, 'utf8')).groups[0].rules;

type Labels = Record<string, string>;
/** Values by series, one a minute, in promtool's notation. */
type Input = Record<string, string>;

const PROXY = { namespace: 'masque', proxy: 'edge' };
const NODE = { ...PROXY, node: 'node-1' };
const POD = { ...NODE, job: 'masque-proxy', pod: 'edge-1' };
const POOL = { pool: 'clients', family: 'ipv4' };

const series = (name: string, labels: Labels) =>
  `${name}{${Object.entries(labels).map(([key, value]) => `${key}="${value}"`)}}`;
const pod = (name: string, labels: Labels = {}) => series(name, { ...POD, ...labels });
const operator = (name: string, labels: Labels = {}) =>
  series(`masque_operator_${name}`, { job: 'masque-operator', ...labels });
const steady = (value: number) => `${value}x30`;
const perSecond = (rate: number) => `0+${60 * rate}x30`;

const pods = (ready: string, desired = 2) => ({
  [operator('proxy_pods', { ...PROXY, state: 'ready' })]: ready,
  [operator('proxy_pods', { ...PROXY, state: 'desired' })]: steady(desired),
});
/** Days left when the rules are checked, at 30 minutes. */
const expiry = (days: number) => ({
  [pod('masque_certificate_expiry_timestamp_seconds')]: steady(1800 + days * 86_400),
});
const leased = (count: number) => ({
  [operator('pool_addresses', { ...POOL, state: 'leased' })]: steady(count),
  [operator('pool_addresses', { ...POOL, state: 'total' })]: steady(1000),
});
const available = (...counts: number[]) =>
  Object.fromEntries(
    counts.map((count, i) => [pod('masque_addresses_available', { ...POOL, pool: `p${i}` }), steady(count)]),
  );
const packets = (dropped: number, forwarded: number, reason = 'queue_full') => ({
  [pod('masque_dropped_packets_total', { reason })]: perSecond(dropped),
  [pod('masque_packets_total', { kind: 'udp' })]: perSecond(forwarded),
});
const cpu = (cores: number, workers: number) => ({
  [pod('process_cpu_seconds_total')]: perSecond(cores),
  [pod('masque_workers')]: steady(workers),
});
const leaders = (a: string, b: string) => ({
  [operator('leader', { pod: 'a' })]: a,
  [operator('leader', { pod: 'b' })]: b,
});
const watchAge = (values: string) => ({ [operator('watch_age_seconds', { resource: 'pods' })]: values });

const CASES: Record<string, { raises: Input; labels: Labels; value?: string; quiet: Input[] }> = {
  MasqueProxyDown: {
    raises: pods('2x20 0x9'),
    labels: PROXY,
    quiet: [pods(steady(1)), pods('2x28 0 0'), pods(steady(0), 0)],
  },
  MasquePodDown: { raises: { [pod('up')]: '1x20 0x9' }, labels: POD, quiet: [{ [pod('up')]: '1x27 0 0 0' }] },
  MasqueProxyNotReady: {
    raises: { [operator('proxy_ready', PROXY)]: steady(0) },
    labels: PROXY,
    quiet: [{ [operator('proxy_ready', PROXY)]: '1x20 0x9' }],
  },
  MasqueConfigStale: {
    raises: { [pod('masque_config_stale')]: '0x20 1x9' },
    labels: POD,
    quiet: [{ [pod('masque_config_stale')]: '1x28 0 0' }],
  },
  MasqueCertificateExpiring: { raises: expiry(6), labels: PROXY, value: '6d 0h 0m 0s', quiet: [expiry(8)] },
  MasqueCertificateAboutToExpire: {
    raises: expiry(0.5),
    labels: PROXY,
    value: '12h 0m 0s',
    quiet: [expiry(2)],
  },
  MasquePoolNearlyEmpty: { raises: leased(950), labels: POOL, value: '95%', quiet: [leased(900)] },
  MasquePodOutOfAddresses: {
    raises: available(0, 0),
    labels: { ...NODE, family: 'ipv4' },
    quiet: [available(0, 1)],
  },
  MasquePacketDrops: {
    raises: packets(100, 900),
    labels: NODE,
    value: '10%',
    quiet: [packets(40, 960), packets(5, 0), packets(100, 900, 'bandwidth')],
  },
  MasqueWorkersBusy: { raises: cpu(1.8, 2), labels: POD, value: '90%', quiet: [cpu(1.8, 4), cpu(0.1, 0)] },
  MasqueWorkerRestarts: {
    raises: { [pod('masque_worker_restarts_total')]: '0x25 1x4' },
    labels: POD,
    quiet: [{ [pod('masque_worker_restarts_total')]: '0x5 1x24' }],
  },
  MasqueOperatorDown: {
    raises: leaders('1x10 stale', steady(0)),
    labels: {},
    quiet: [leaders('1x10 stale', '0x11 1x18')],
  },
  MasqueOperatorWatchStalled: {
    raises: watchAge('0+60x30'),
    labels: { resource: 'pods' },
    value: '30m 0s',
    quiet: [watchAge(steady(300))],
  },
};

describe.runIf(canRun('the alerts', 'root'))('alerts', () => {
  const lab = suiteLab();
  beforeAll(() => debianPackages('prometheus'));

  it.each(RULES)('$alert fires when it should, and only then', async (rule) => {
    const { raises, labels, value, quiet } = CASES[rule.alert]!;
    const expand = (text: string) =>
      text.replace(/\{\{ \$(?:labels\.(\w+)|value.*?) \}\}/g, (_, label) =>
        String(label ? labels[label] : value),
      );
    const firing = {
      exp_labels: { ...labels, ...rule.labels },
      exp_annotations: Object.fromEntries(
        Object.entries<string>(rule.annotations).map(([k, v]) => [k, expand(v)]),
      ),
    };
    const test = (input: Input, exp_alerts: object[]) => ({
      interval: '1m',
      input_series: Object.entries(input).map(([series, values]) => ({ series, values })),
      alert_rule_test: [{ eval_time: '30m', alertname: rule.alert, exp_alerts }],
    });
    const tests = [test(raises, [firing]), ...quiet.map((input) => test(input, []))];
    const file = lab.file('tests.yaml', stringify({ rule_files: [RULE_FILE], tests }));
    const { status, stdout, stderr } = await attempt(['promtool', 'test', 'rules', file]);
    expect(status, stdout + stderr).toBe(0);
  });
});
