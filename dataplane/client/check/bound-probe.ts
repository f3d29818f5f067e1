/** Asks for a bound UDP port, registers the uncompressed context, and tries a peer through it. */
import { setTimeout as sleep } from 'node:timers/promises';
import { parseAddress } from '../../../crds/address.js';
import {
  BIND_FIELDS,
  COMPRESSION_ACK,
  COMPRESSION_ASSIGN,
  COMPRESSION_CAPSULES,
  decodeContext,
  encodeAssign,
  encodePeer,
  hasBindField,
  peerEnd,
  readPublicAddresses,
} from '../../wire/bound-udp.js';
import type { Fields } from '../../wire/http-message.js';
import type { Endpoint } from '../../wire/packet.js';
import type { ClientReceiver, ProxyLink } from '../proxy-link.js';
import { udpRequest } from '../requests.js';
import type { ClientSettings } from '../settings.js';
import { type Finding, no, unknown, yes } from './findings.js';
import { query, TRIES, TRY_INTERVAL_MS } from './udp-probe.js';

const CONTEXT = 2;

/** A peer is an address, so a target that is a name is not written to. */
export async function probeBound(
  link: ProxyLink,
  settings: ClientSettings,
  target?: Endpoint,
): Promise<Finding> {
  const address = target && parseAddress(target.address);
  const peer = address && encodePeer(address, target.port);
  const done = new AbortController();
  const seen = { registered: false, answered: false };
  const receiver: ClientReceiver = {
    capsuleTypes: COMPRESSION_CAPSULES,
    onCapsule(type, value) {
      if (type === COMPRESSION_ASSIGN || decodeContext(value, 'a compression capsule') !== CONTEXT) return;
      seen.registered = type === COMPRESSION_ACK;
      if (!seen.registered || !peer || seen.answered) done.abort();
    },
    onDatagram(context, bytes, start, end) {
      seen.answered ||=
        context === CONTEXT && !!peer?.equals(bytes.subarray(start, peerEnd(bytes, start, end)));
      if (seen.answered && seen.registered) done.abort();
    },
    onClose: () => done.abort(),
  };
  const head = udpRequest(link.proxy, settings, { address: '*', port: 0 });
  const path = link.proxy.templates.udp.expand({ target_host: '*', target_port: '*' });
  let response!: Fields;
  const channel = await link.openChannel(
    { ...head, path, fields: { ...head.fields, ...BIND_FIELDS } },
    receiver,
    {
      onOpen: (_, { fields }) => (response = fields),
    },
  );

  const publicAddresses = readPublicAddresses(response).join(' and ');
  if (!hasBindField(response) || !publicAddresses) {
    channel.close();
    return no('the proxy opened the tunnel, but gave it no public address');
  }
  channel.addContext(CONTEXT);
  channel.sendCapsule(COMPRESSION_ASSIGN, encodeAssign(CONTEXT));
  const packet = peer && Buffer.concat([peer, query(0)]);
  for (let tries = 0; tries < TRIES && !done.signal.aborted; tries++) {
    if (packet) channel.send(CONTEXT, packet, 0, packet.length, 0);
    await sleep(TRY_INTERVAL_MS, undefined, { signal: done.signal }).catch(() => {});
  }
  channel.close();
  if (!seen.registered) return no('the proxy gave a port, but did not accept the uncompressed context');
  // The port differs for each tunnel, and would keep the versions' notes apart.
  const given = `the proxy gave a port at ${publicAddresses.replace(/:\d+( |$)/g, '$1')}`;
  if (seen.answered) return yes(`${given}, and the target answered through it`);
  if (!peer) return yes(`${given}; no packet was sent`);
  const advice = 'If plain UDP works, check that peers can reach that address, at the ports for bound UDP.';
  return unknown(`${given}, but the target did not answer through it`, advice);
}
