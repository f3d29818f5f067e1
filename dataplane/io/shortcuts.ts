/**
 * Entering JavaScript for a batch costs as much as two packets. So the addon repeats our answers to
 * busy tunnels by itself, and we count what it has carried afterwards. Nothing needs to revoke a shortcut:
 * all of them end as soon as this thread does anything other than forward such packets.
 */
import { counter } from '../telemetry/counters.js';
import {
  COMMAND_WIDTH,
  Command,
  Event,
  HEADS_START,
  MAX_HEAD,
  MAX_SHORTCUTS,
  SHORTCUT_WIDTH,
  arena,
  commands,
  events,
  shortcuts,
} from './batch.js';

/** Columns of a row. */
const [TO_QUIC, SOCKET, TOS, PACKETS, BYTES, BATCHES] = [0, 1, 3, 6, 7, 8];

const taken = counter('masque_shortcut_packets_total');

export interface ShortcutOwner {
  /** Packets have taken the shortcut. `tos` is theirs on the socket. */
  onShortcut(toQuic: boolean, tos: number, packets: number, bytes: number, batches: number): void;
}

/** By row. */
const owners: ShortcutOwner[] = [];
let offer: ShortcutOwner | undefined;
/** Whether this turn has had only answers that can be repeated. */
let routine = true;
/** Whether the last turn was routine. While each has other work, no shortcut would live to be taken. */
let learning = false;

/**
 * Says, while a packet is being handled, that others of its socket and traffic class, or of its connection
 * and head, may go the same way without being seen. It holds only if the packet was sent on at once.
 */
export function offerShortcut(owner: ShortcutOwner): void {
  offer = owner;
}

export function beginTurn(): void {
  offer = undefined;
  routine = true;
  countTaken();
}

/** Called after each event, with its place in `events` and the number of commands before and after it. */
export function learn(event: number, commandsBefore: number, commandsAfter: number): void {
  const owner = offer;
  offer = undefined;
  const command = commandsBefore * COMMAND_WIDTH;
  routine &&= owner !== undefined && commandsAfter === commandsBefore + 1 && forwards(event, command);
  if (routine && learning && owner) add(owner, event, command);
}

export function endTurn(): void {
  learning = routine;
  if (!routine) endShortcuts();
}

/** To be called before any other code of this thread runs. */
export function endShortcuts(): void {
  countTaken();
  shortcuts[0] = owners.length = 0;
}

/** Whether the command sends the event's own payloads, all of them, between a socket and QUIC datagrams. */
function forwards(event: number, command: number): boolean {
  const from: Event = events[event]!;
  const to: Command = commands[command]!;
  if (commands[command + 5] !== events[event + 4]) return false;
  if (from === Event.Datagram) return to === Command.Send;
  return from === Event.Run && to === Command.Datagram && commands[command + 4] === events[event + 3];
}

function add(owner: ShortcutOwner, event: number, command: number): void {
  const from: Event = events[event]!;
  const toQuic = from === Event.Run;
  const socket = toQuic ? events[event + 1]! : commands[command + 1]!;
  const tos = toQuic ? events[event + 2]! & 0xff : commands[command + 2]!;
  const row = 1 + owners.length * SHORTCUT_WIDTH;
  for (let at = 1; at < row; at += SHORTCUT_WIDTH) {
    if (
      shortcuts[at + SOCKET] === socket &&
      shortcuts[at + TO_QUIC] === +toQuic &&
      shortcuts[at + TOS] === tos
    )
      return;
  }
  if (owners.length === MAX_SHORTCUTS) return;

  const connection = toQuic ? commands[command + 1]! : events[event + 1]!;
  const headStart = toQuic ? commands[command + 2]! : events[event + 3]!;
  const headLength = toQuic ? commands[command + 3]! & 0xff : commands[command + 4]! - headStart;
  const copy = HEADS_START + owners.length * MAX_HEAD;
  arena.copyWithin(copy, headStart, headStart + headLength);
  shortcuts.set([+toQuic, socket, connection, tos, copy, headLength], row);
  shortcuts[0] = owners.push(owner);
}

function countTaken(): void {
  for (let index = 0, at = 1; index < owners.length; index++, at += SHORTCUT_WIDTH) {
    const packets = shortcuts[at + PACKETS]!;
    if (packets === 0) continue;
    const bytes = shortcuts[at + BYTES]!;
    const batches = shortcuts[at + BATCHES]!;
    shortcuts[at + PACKETS] = shortcuts[at + BYTES] = shortcuts[at + BATCHES] = 0;
    taken.add(packets);
    owners[index]!.onShortcut(shortcuts[at + TO_QUIC] === 1, shortcuts[at + TOS]!, packets, bytes, batches);
  }
}
