import type { MasqueProxySpec } from '../../../crds/masque-proxy.js';
import type { Fields, RequestStream } from '../../http/request-stream.js';
import type { Grant } from '../../workers/messages.js';
import { ContextFraming } from './context-framing.js';
import { DraftIpFraming } from './draft-ip-framing.js';
import { DraftUdpFraming } from './draft-udp-framing.js';
import { negotiateEcn } from './ecn-contexts.js';
import type { Framing } from './framing.js';

export const PAYLOAD_ONLY = [0];
const PAYLOAD_AND_ICMP = [0, 1];

/** The dialect follows the request's method, never SETTINGS. Throws a MalformedError. */
export function chooseFraming(
  { kind, draft }: Grant,
  request: Fields,
  stream: RequestStream,
  ecn: MasqueProxySpec['ecn'],
): Framing {
  const table = stream.connection.datagrams;
  const datagrams = table !== undefined && (table.enabled || !table.settled);
  if (kind === 'udp' && draft) return new DraftUdpFraming(request, { datagrams, ecn: ecn.enabled });
  // A whole IP packet has its own ECN bits.
  const ecnContexts = ecn.enabled && kind !== 'ip' ? negotiateEcn(request, ecn.allowedDscp) : undefined;
  const contexts = kind === 'flow' ? PAYLOAD_AND_ICMP : PAYLOAD_ONLY;
  return new (draft ? DraftIpFraming : ContextFraming)(table && stream.id, contexts, ecnContexts);
}
