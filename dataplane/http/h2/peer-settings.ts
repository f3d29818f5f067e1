import {
  Code,
  ConnectionError,
  INITIAL_MAX_FRAME,
  INITIAL_WINDOW,
  MAX_INT31,
  protocolError,
  Setting,
} from './frames.js';

const LARGEST_MAX_FRAME = 2 ** 24 - 1;

/** What the peer's SETTINGS frames have said (RFC 9113 section 6.5.2). */
export class PeerSettings {
  received = false;
  maxStreams = Infinity;
  initialWindow = INITIAL_WINDOW;
  maxFrame = INITIAL_MAX_FRAME;
  extendedConnect = false;
  private noRfc7540Priorities = false;

  constructor(private readonly peerIsServer: boolean) {}

  apply(payload: Buffer): void {
    for (let at = 0; at < payload.length; at += 6)
      this.set(payload.readUInt16BE(at), payload.readUInt32BE(at + 2));
    this.received = true;
  }

  private set(id: number, value: number): void {
    switch (id) {
      case Setting.ENABLE_PUSH:
        if (flag('ENABLE_PUSH', value) && this.peerIsServer) throw protocolError('a server enabled push');
        break;
      case Setting.MAX_CONCURRENT_STREAMS:
        this.maxStreams = value;
        break;
      case Setting.INITIAL_WINDOW_SIZE:
        if (value > MAX_INT31)
          throw new ConnectionError(Code.FLOW_CONTROL_ERROR, 'the initial window is too large');
        this.initialWindow = value;
        break;
      case Setting.MAX_FRAME_SIZE:
        if (value < INITIAL_MAX_FRAME || value > LARGEST_MAX_FRAME) {
          throw protocolError(`SETTINGS_MAX_FRAME_SIZE cannot be ${value}`);
        }
        this.maxFrame = value;
        break;
      case Setting.ENABLE_CONNECT_PROTOCOL:
        // RFC 8441 section 3.
        if (value === 0 && this.extendedConnect) throw protocolError('Extended CONNECT was withdrawn');
        this.extendedConnect = flag('ENABLE_CONNECT_PROTOCOL', value);
        break;
      case Setting.NO_RFC7540_PRIORITIES: {
        // RFC 9218 section 2.1.
        const off = flag('NO_RFC7540_PRIORITIES', value);
        if (this.received && off !== this.noRfc7540Priorities) {
          throw protocolError('SETTINGS_NO_RFC7540_PRIORITIES changed after the first SETTINGS frame');
        }
        this.noRfc7540Priorities = off;
      }
    }
  }
}

function flag(name: string, value: number): boolean {
  if (value > 1) throw protocolError(`SETTINGS_${name} must be 0 or 1`);
  return value === 1;
}
