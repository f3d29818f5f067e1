/** The unidirectional streams that the peer opens (RFC 9114 section 6.2). Faults throw a ConnectionError. */
import { limitCounter } from '../../telemetry/counters.js';
import { type TlvHandler, TlvReader, type Treatment } from '../../wire/tlv-reader.js';
import { FieldReader, readVarint, varintEnd } from '../../wire/varint.js';
import {
  ConnectionError,
  ERROR,
  FRAME,
  KNOWN_FRAMES,
  STREAM,
  orConnectionError,
  unexpectedFrame,
} from './codes.js';
import { type Settings, parseSettings } from './settings.js';

/** Real SETTINGS and PRIORITY_UPDATE frames have some tens of bytes. */
export const MAX_CONTROL_FRAME = 4096;
/** The one instruction that a table of capacity 0 allows: to set its capacity to 0. */
const SET_CAPACITY_0 = 0x20;

const largeFrames = limitCounter('control_frame_bytes');

export interface ControlEvents {
  readonly side: 'server' | 'client';
  /** Before each frame and each stream, so that a flood of them can be stopped. */
  onControlWork(): void;
  onSettings(settings: Settings): void;
  onGoAwayFrame(): void;
  onPriorityUpdate(stream: number, value: string): void;
}

export class ControlStreams implements TlvHandler {
  /** By stream id: its type, or as much of the type's bytes as have come. */
  private readonly streams = new Map<number, number | Buffer>();
  private readonly frames = new TlvReader(this);
  private hasSettings = false;
  private maxPushId = 0;
  private goAwayId = Infinity;

  constructor(private readonly events: ControlEvents) {}

  onData(stream: number, bytes: Buffer, start: number, end: number): void {
    const type = this.streams.get(stream);
    if (typeof type !== 'number') {
      const head = Buffer.concat([type ?? Buffer.alloc(0), bytes.subarray(start, end)]);
      const typeEnd = varintEnd(head, 0, head.length);
      if (typeEnd < 0) return void this.streams.set(stream, head);
      this.identify(stream, readVarint(head, 0));
      this.onData(stream, head, typeEnd, head.length);
    } else if (type === STREAM.control) {
      this.frames.push(bytes, start, end);
    } else if (
      type === STREAM.qpackEncoder &&
      bytes.subarray(start, end).some((byte) => byte !== SET_CAPACITY_0)
    ) {
      throw new ConnectionError(ERROR.qpackEncoderStream, 'the QPACK table has a capacity of 0');
    }
  }

  /** The stream has ended or been reset. */
  onEnd(stream: number): void {
    const type = this.streams.get(stream);
    this.streams.delete(stream);
    if (typeof type === 'number' && type <= STREAM.qpackDecoder) {
      throw new ConnectionError(ERROR.closedCriticalStream, 'a control or QPACK stream was closed');
    }
  }

  private identify(stream: number, type: number): void {
    this.events.onControlWork();
    if (type === STREAM.push) {
      const code = this.events.side === 'server' ? ERROR.streamCreation : ERROR.id;
      throw new ConnectionError(code, 'a push stream was never allowed');
    }
    // The data of unknown types is discarded (RFC 9114 section 6.2).
    if (type <= STREAM.qpackDecoder && [...this.streams.values()].includes(type)) {
      throw new ConnectionError(ERROR.streamCreation, `a second stream of type ${type}`);
    }
    this.streams.set(stream, type);
  }

  begin(type: number, length: number): Treatment {
    this.events.onControlWork();
    if (!this.hasSettings && type !== FRAME.settings) {
      throw new ConnectionError(ERROR.missingSettings, 'the control stream does not start with SETTINGS');
    }
    if (!KNOWN_FRAMES.has(type)) return 'skip';
    if (!this.expects(type)) throw unexpectedFrame(type, 'on the control stream');
    if (length <= MAX_CONTROL_FRAME) return 'whole';
    largeFrames.add();
    throw new ConnectionError(ERROR.excessiveLoad, `a control frame of ${length} bytes`);
  }

  private expects(type: number): boolean {
    if (type === FRAME.settings) return !this.hasSettings;
    const fromClient =
      type === FRAME.maxPushId || type === FRAME.priorityUpdate || type === FRAME.pushPriorityUpdate;
    return fromClient ? this.events.side === 'server' : type === FRAME.goAway || type === FRAME.cancelPush;
  }

  onValue(type: number, bytes: Buffer, start: number, end: number): void {
    const payload = bytes.subarray(start, end);
    if (type === FRAME.settings) {
      this.hasSettings = true;
      return this.events.onSettings(orConnectionError(ERROR.frame, () => parseSettings(payload)));
    }
    const reader = new FieldReader(payload, 'a control frame');
    const id = orConnectionError(ERROR.frame, () => reader.varint());
    if (type === FRAME.cancelPush || type === FRAME.pushPriorityUpdate) {
      throw new ConnectionError(ERROR.id, `push ${id} was never promised`);
    }
    if (type === FRAME.priorityUpdate) {
      if (id % 4 !== 0)
        throw new ConnectionError(ERROR.id, `PRIORITY_UPDATE names stream ${id}, which is no request`);
      return this.events.onPriorityUpdate(id, reader.rest().toString('latin1'));
    }
    if (!reader.done) throw new ConnectionError(ERROR.frame, 'a control frame is too long');
    if (type === FRAME.maxPushId) {
      if (id < this.maxPushId) throw new ConnectionError(ERROR.id, 'MAX_PUSH_ID has shrunk');
      this.maxPushId = id;
      return;
    }
    if (id > this.goAwayId || (this.events.side === 'client' && id % 4 !== 0)) {
      throw new ConnectionError(ERROR.id, 'the ID of a GOAWAY has grown, or names no request');
    }
    this.goAwayId = id;
    this.events.onGoAwayFrame();
  }
}
