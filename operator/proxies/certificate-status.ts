/** What a MasqueProxy's status says of its certificates: their expiry, and whether they fit its names. */
import type { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import type { MasqueProxySpec } from '../../crds/masque-proxy.js';
import { serviceHostname } from '../../crds/names.js';
import type { MasqueProxy } from '../../crds/objects.js';
import { dnsNames, whyNeverChosen } from '../../dataplane/contract/keys/certificate-names.js';
import { readCertificates } from '../../dataplane/contract/keys/key-material.js';
import type { Materials } from '../fleet/stored-configuration.js';
import type { SecretData } from '../kube/secret-store.js';
import { fails, timestamp } from '../kube/status-writer.js';
import { certifies, renewalTime } from './certificate.js';
import { additionalRole } from './configuration.js';
import { isDialable } from './endpoints.js';
import type { Outcome } from './proxy-status.js';

/** A certificate that the spec names. */
interface Given {
  readonly certificate: X509Certificate;
  /** How a message about it begins. */
  readonly subject: string;
}

const leafOf = (data: SecretData | undefined): X509Certificate =>
  readCertificates(data?.['tls.crt'] ?? '')[0]!;
const expiryOf = ({ validTo }: X509Certificate): number => Date.parse(validTo);

function given(field: string, secret: string, certificate: X509Certificate): Given {
  return { certificate, subject: `spec.${field}.secretName: the certificate in ${secret}` };
}

function checkNames({ hostnames }: MasqueProxySpec, first: Given, others: Given[], outcome: Outcome): void {
  const { subjectAltName } = first.certificate;
  const covered = subjectAltName
    ? `is for ${subjectAltName}`
    : 'has no subjectAltName, which most clients need';
  // A client that dials an address sends no SNI, and so gets the first certificate.
  const uncertified = hostnames.filter(
    (name) => ![first, ...(isIP(name) ? [] : others)].some(({ certificate }) => certifies(certificate, name)),
  );
  if (uncertified.length > 0) {
    const nor =
      others.length > 0 ? ', and none of spec.additionalCertificates can be served in its place' : '';
    const message = `${first.subject} is not for ${uncertified.join(', ')} of spec.hostnames${nor}. It ${covered}.`;
    outcome.faults.push(fails('CertificateMismatch', message));
  } else if (!subjectAltName) outcome.warnings.push(`${first.subject} ${covered}`);
}

export function describeCertificates(
  { metadata }: MasqueProxy,
  spec: MasqueProxySpec,
  materials: Materials,
  outcome: Outcome,
): void {
  const certificate = leafOf(materials.tls);
  const first = spec.tls && given('tls', spec.tls.secretName, certificate);
  const others = spec.additionalCertificates.flatMap(({ secretName }, index) => {
    const data = materials[additionalRole(secretName)];
    return data ? [given(`additionalCertificates[${index}]`, secretName, leafOf(data))] : [];
  });
  const all = [certificate, ...others.map((other) => other.certificate)];

  const names = first ? dnsNames(certificate) : [serviceHostname(metadata.namespace, metadata.name)];
  const hostname = spec.hostnames.find((each) => isDialable(each) && certificate.checkHost(each));
  outcome.fields.serverName = hostname ?? names.find(isDialable);
  outcome.fields.certificateExpiry = timestamp(new Date(Math.min(...all.map(expiryOf))));

  for (const each of first ? [first, ...others] : others) {
    const expiry = new Date(expiryOf(each.certificate));
    if (expiry.getTime() < Date.now())
      outcome.faults.push(fails('CertificateExpired', `${each.subject} expired at ${timestamp(expiry)}.`));
  }
  for (const [index, other] of others.entries()) {
    const unused = whyNeverChosen(other.certificate, all.slice(0, index + 1));
    if (unused) outcome.warnings.push(`${other.subject} ${unused}`);
  }
  if (first) checkNames(spec, first, others, outcome);
  else outcome.renewAt = renewalTime(certificate);
}
