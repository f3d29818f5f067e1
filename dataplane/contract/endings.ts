/**
 * Every reason that a tunnel or a connection ends, for the proxy's log and for the client. A name is a label of
 * metrics and crosses the wire, so it never changes. docs/endings.md lists them, and a test holds it to this.
 */
interface Ending {
  readonly sentence: string;
  /** Left out where nothing went wrong. */
  readonly advice?: string;
  /** The same request with the same credential would be refused. */
  readonly final?: true;
}

const SEE_CLIENT = "Look at the client's own log.";
const SEE_PROXY = "Look for the reason in the proxy's log.";
const RECONNECT = 'Connect again.';

const CATALOGUE = {
  // The client ended it.
  client_closed: { sentence: 'the client closed the tunnel' },
  client_left: { sentence: 'the client left before the answer' },
  client_disconnected: { sentence: 'the client closed the connection' },
  client_error: { sentence: 'the client reported an error', advice: SEE_CLIENT },
  last_request: { sentence: "the connection's last request ended" },

  // The target ended it.
  complete: { sentence: 'the response is complete' },
  not_opened: {
    sentence: 'the tunnel could not be opened',
    advice: 'The details name the cause. Check that the node can reach the target.',
  },
  target_unreachable: {
    sentence: 'the target is unreachable',
    advice: 'Check that the target listens on that port, and that no firewall rejects the node.',
  },
  target_failed: {
    sentence: 'the connection to the target failed',
    advice: "Try again, and look at the target's own log.",
  },

  // Its right ended.
  credential_expired: {
    sentence: 'the credential expired',
    advice: 'Sign in again, or renew the certificate.',
  },
  credential_revoked: {
    sentence: 'the credential was revoked',
    advice: "Get a new credential from the proxy's administrator.",
    final: true,
  },
  identity_blocked: {
    sentence: 'the identity was blocked',
    advice: "Ask the proxy's administrator, who lists it in auth.blocked.",
    final: true,
  },
  groups_changed: { sentence: "the identity's groups changed", advice: RECONNECT },
  disconnected: { sentence: 'an administrator disconnected the identity', advice: RECONNECT },
  target_denied: {
    sentence: 'the target is no longer allowed',
    advice: '`kubectl masque explain` names the rule that decides.',
    final: true,
  },
  admin_port: {
    sentence: "its target is the proxy's admin port",
    advice: 'Use `kubectl masque`.',
    final: true,
  },
  bound_udp_off: { sentence: 'bound UDP was turned off', advice: 'Set boundUDP.enabled.', final: true },
  address_withdrawn: {
    sentence: 'its address block was withdrawn',
    advice: 'Connect again for another address.',
  },
  address_taken: {
    sentence: 'a newer tunnel of the same identity took its address',
    advice: 'Give each device an identity of its own.',
  },

  // It met a limit.
  idle: {
    sentence: 'the tunnel was idle for too long',
    advice: 'Send keep-alives, or raise limits.idleTimeout.',
  },
  idle_connection: { sentence: 'the connection had no tunnel for too long' },
  never_admitted: {
    sentence: 'the connection opened no tunnel in time',
    advice: "Check the client's credential, or raise limits.authenticationTimeout.",
  },
  too_many_connections: {
    sentence: 'the proxy has too many connections',
    advice: 'Add pods, or raise limits.connections or limits.unauthenticatedConnections.',
  },
  over_memory: {
    sentence: "this identity's stalled tunnels hold all the memory that it may have",
    advice: 'Find the target or client that has stopped reading, or give the proxy more memory.',
  },
  over_limit: { sentence: 'a limit was exceeded', advice: 'masque_limit_exceeded_total names the limit.' },

  // The path or the protocol failed.
  timed_out: {
    sentence: 'the other end stopped answering',
    advice: 'Check the network between client and proxy. `masque check` measures it.',
  },
  connection_lost: {
    sentence: 'the connection was cut',
    advice: 'The other end restarted, or a firewall, NAT or load balancer between them dropped it.',
  },
  protocol_error: {
    sentence: 'there was a protocol error',
    advice: 'Update the client and the proxy. If that does not help, report the details.',
  },

  // The proxy ended it.
  shutdown: { sentence: 'the proxy is shutting down', advice: 'Connect again, to the next pod.' },
  worker_stopped: {
    sentence: 'its worker stopped',
    advice: "Connect again, and report the error in the proxy's log.",
  },
  internal_error: { sentence: 'an internal error occurred', advice: 'Report it, with the error in the log.' },
  proxy_closed: { sentence: 'the proxy closed the tunnel', advice: SEE_PROXY },
  proxy_disconnected: { sentence: 'the proxy closed the connection', advice: SEE_PROXY },
  proxy_error: { sentence: 'the proxy reported an error', advice: SEE_PROXY },
} satisfies Record<string, Ending>;

export type EndingName = keyof typeof CATALOGUE;
export const ENDINGS: Readonly<Record<EndingName, Ending>> = CATALOGUE;

export function isEndingName(name: string): name is EndingName {
  return Object.hasOwn(ENDINGS, name);
}

export function describeEnding(name: EndingName, detail?: string): string {
  const { sentence } = ENDINGS[name];
  return detail ? `${sentence}: ${detail}` : sentence;
}

/** What the owner of a stream or a connection is told. `detail` may quote the peer. */
export class Ended extends Error {
  constructor(
    readonly ending: EndingName,
    readonly detail?: string,
  ) {
    // Every connection ends with one, and a stack would cost more than the rest of its end. None is ever shown.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    super(describeEnding(ending, detail));
    Error.stackTraceLimit = stackTraceLimit;
  }

  get advice(): string | undefined {
    return ENDINGS[this.ending].advice;
  }

  get final(): boolean {
    return ENDINGS[this.ending].final === true;
  }
}

/**
 * No HTTP version has room for a reason when one stream ends. A client that sends these fields with its request
 * gets a last capsule of the type `ENDING_CAPSULE`, with an `endingPhrase`. Others fail on unknown capsules.
 */
export const ENDING_FIELD = 'masque-ending';
export const ASK_FOR_ENDING = { [ENDING_FIELD]: '?1' };
/** Not registered. It was chosen at random, as RFC 9297 section 5.4 advises for provisional types. */
export const ENDING_CAPSULE = 0x2b6f_41d3;

/** Also the reason in CONNECTION_CLOSE and GOAWAY: a name for programs, then a sentence for people. */
export function endingPhrase(name: EndingName): string {
  return `${name}: ${ENDINGS[name].sentence}`;
}

/** Undefined for any other text, and for a name that only a later version knows. */
export function readEndingPhrase(phrase: string): Ended | undefined {
  const [name = ''] = phrase.split(': ', 1);
  return isEndingName(name) ? new Ended(name) : undefined;
}
