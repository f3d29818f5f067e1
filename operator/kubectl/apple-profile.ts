/** A configuration profile with a relay payload (com.apple.relay.managed), for iOS 17 and macOS 14 on. */
import { randomUUID } from 'node:crypto';
import { build, type PlistValue } from 'plist';
import { GROUP } from '../../crds/fields.js';
import { printable } from '../../dataplane/base/terminal-text.js';
import type { ClientConfig } from '../../dataplane/contract/client-config.js';
import { readCertificates } from '../../dataplane/contract/keys/key-material.js';

export interface RelayProfile {
  readonly namespace: string;
  readonly name: string;
  /** The URI template of CONNECT-UDP, on one endpoint: Apple reads a list of relays as a chain of hops. */
  readonly template: string;
  readonly matchDomains: readonly string[];
}

/** XML cannot hold control characters or U+FFFE and U+FFFF, not even escaped. */
const xmlText = (text: string): string => printable(text).replace(/[\ufffe\uffff]/g, '\ufffd');

export function appleProfile(relay: RelayProfile, { ca, token, authHeader }: ClientConfig): string {
  // A profile with the same identifier replaces the one that is installed.
  const identifier = [...GROUP.split('.').reverse(), relay.namespace, relay.name].join('.');
  const payload = (type: string, suffix: string, title: string): Record<string, PlistValue> => ({
    PayloadType: type,
    PayloadVersion: 1,
    PayloadIdentifier: xmlText(identifier + suffix),
    PayloadUUID: randomUUID().toUpperCase(),
    PayloadDisplayName: xmlText(`${relay.name} ${title}`),
  });

  const url = xmlText(relay.template);
  const headers = token && { [xmlText(authHeader ?? 'Proxy-Authorization')]: xmlText(`Bearer ${token}`) };
  const relayPayload = {
    ...payload('com.apple.relay.managed', '.relay', 'relay'),
    RelayUUID: randomUUID().toUpperCase(),
    Relays: [
      { HTTP3RelayURL: url, HTTP2RelayURL: url, ...(headers && { AdditionalHTTPHeaderFields: headers }) },
    ],
    ...(relay.matchDomains.length > 0 && { MatchDomains: relay.matchDomains.map(xmlText) }),
  };
  const roots = (ca ? readCertificates(ca) : []).map((certificate, index) => ({
    ...payload('com.apple.security.root', `.ca${index}`, 'CA'),
    PayloadContent: certificate.raw,
  }));
  const profile = {
    ...payload('Configuration', '', 'MASQUE proxy'),
    PayloadContent: [relayPayload, ...roots],
  };
  return `${build(profile)}\n`;
}
