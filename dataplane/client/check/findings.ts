/** What `masque check` found, and how it is printed. */
import { formatTable, printable } from '../../base/terminal-text.js';
import type { HttpVersion } from '../../wire/http-message.js';
import { UsageError } from '../client-error.js';

export const VERSIONS: readonly HttpVersion[] = ['3', '2', '1.1'];

const LABELS = {
  connection: 'Connection',
  udp: 'UDP',
  datagrams: 'UDP in QUIC datagrams',
  capsules: 'UDP in capsules',
  bound: 'Bound UDP',
  tcp: 'TCP',
  ip: 'IP',
  priorities: 'Priorities',
  ecn: 'ECN',
} as const;

export type Feature = keyof typeof LABELS;
// Object.keys forgets the type of the keys.
export const FEATURES = Object.keys(LABELS) as Feature[];

export interface Finding {
  /** `yes` and `no` were observed. `unknown` could not be; `n/a` does not exist on that version. */
  readonly result: 'yes' | 'no' | 'unknown' | 'n/a';
  readonly detail: string;
  readonly advice?: string;
}

export type Findings = Record<Feature, Finding>;

export interface ProxyReport {
  readonly proxy: string;
  readonly ok: boolean;
  /** The requirements that are not met. */
  readonly missing: readonly string[];
  readonly versions: Partial<Record<HttpVersion, Findings>>;
}

export const yes = (detail: string): Finding => ({ result: 'yes', detail });
export const no = (detail: string, advice?: string): Finding => ({ result: 'no', detail, advice });
export const unknown = (detail: string, advice?: string): Finding => ({ result: 'unknown', detail, advice });

/** Each is a feature, on any version, or `feature@version`. */
export function parseRequirements(text: string | undefined): string[] {
  const requirements = text?.split(',').map((item) => item.trim().toLowerCase()) ?? [];
  const known = FEATURES.flatMap((feature) => [
    feature,
    ...VERSIONS.map((version) => `${feature}@${version}`),
  ]);
  const wrong = requirements.find((requirement) => !known.includes(requirement));
  if (wrong === undefined) return requirements;
  throw new UsageError(
    `Cannot require ${JSON.stringify(wrong)}`,
    `Choose from ${FEATURES.join(', ')}; add @3, @2 or @1.1 for one HTTP version.`,
  );
}

export function judge(proxy: string, versions: ProxyReport['versions'], required: string[]): ProxyReport {
  const working = VERSIONS.flatMap((version) =>
    FEATURES.filter((feature) => versions[version]?.[feature].result === 'yes').flatMap((feature) => [
      feature,
      `${feature}@${version}`,
    ]),
  );
  const missing = required.filter((requirement) => !working.includes(requirement));
  const tunnels = ['udp', 'tcp', 'ip'].some((kind) => working.includes(kind));
  return { proxy, ok: tunnels && missing.length === 0, missing, versions };
}

export function formatReport({ proxy, ok, missing, versions }: ProxyReport): string {
  const probed = VERSIONS.flatMap((version) => {
    const findings = versions[version];
    return findings ? [{ name: `HTTP/${version}`, findings }] : [];
  });
  const table = formatTable([
    [proxy, ...probed.map(({ name }) => name)],
    ...FEATURES.map((feature) => [
      LABELS[feature],
      ...probed.map(({ findings }) => findings[feature].result),
    ]),
  ]);

  const notes: string[] = [];
  const advice = new Set<string>();
  for (const feature of FEATURES) {
    const namesByDetail = new Map<string, string[]>();
    for (const { name, findings } of probed) {
      const finding = findings[feature];
      if (finding.result === 'n/a' || (feature !== 'connection' && findings.connection.result !== 'yes'))
        continue;
      namesByDetail.set(finding.detail, [...(namesByDetail.get(finding.detail) ?? []), name]);
      if (finding.advice) advice.add(finding.advice);
    }
    for (const [detail, names] of namesByDetail) {
      const where = names.length === probed.length ? '' : ` (${names.join(', ')})`;
      notes.push(`${LABELS[feature]}${where}: ${detail}.`);
    }
  }

  const verdict =
    missing.length > 0
      ? `Required, but not seen to work: ${missing.join(', ')}.`
      : 'No tunnel was seen to work.';
  const paragraphs = [notes, [...advice], ok ? [] : [verdict]].filter((lines) => lines.length > 0);
  return [table, ...paragraphs.map((lines) => `${lines.map(printable).join('\n')}\n`)].join('\n');
}
