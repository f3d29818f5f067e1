/**
 * Which tunnel has which port of `spec.boundUDP.ports`. Other programs on the node may hold some too, which only
 * a worker's attempt shows. So a tunnel is offered several, and holds the first until its worker says which it got.
 */
import { randomInt } from 'node:crypto';
import type { PortRange } from '../../../policy/selector.js';
import { limitCounter } from '../../../telemetry/counters.js';
import { overLimit, unavailable } from '../requests/refusal.js';
import { HOLDING_MULTIPLE } from './port-shares.js';

const PORTS_OFFERED = 16;
const RANDOM_TRIES = 4 * PORTS_OFFERED;

const podRefusals = limitCounter('bound_ports');
const identityRefusals = limitCounter('identity_bound_ports');

export class BoundPorts {
  private readonly byTunnel = new Map<number, { port: number; identity: string }>();
  private readonly byIdentity = new Map<string, number>();
  /** How many tunnels hold each port. Two may, until the one that was offered it finds it taken. */
  private readonly holders = new Uint32Array(65_536);

  /** Ports to try, in an order that a stranger cannot guess. Throws `Refused`. */
  offer(tunnel: number, identity: string, range: PortRange): number[] {
    const free = this.freeIn(range);
    if (free === 0) {
      podRefusals.add();
      throw unavailable('every port of spec.boundUDP.ports is in use');
    }
    if ((this.byIdentity.get(identity) ?? 0) >= HOLDING_MULTIPLE * free)
      throw overLimit(identityRefusals, 'this identity has used its share of the ports for bound UDP');
    const ports = this.pick(range, Math.min(free, PORTS_OFFERED));
    this.hold(tunnel, identity, ports[0]!);
    return ports;
  }

  /** The tunnel's worker has bound this port. */
  confirm(tunnel: number, port: number): void {
    const held = this.byTunnel.get(tunnel);
    this.release(tunnel);
    if (held) this.hold(tunnel, held.identity, port);
  }

  release(tunnel: number): void {
    const held = this.byTunnel.get(tunnel);
    if (!held) return;
    this.byTunnel.delete(tunnel);
    this.holders[held.port]!--;
    const left = this.byIdentity.get(held.identity)! - 1;
    if (left > 0) this.byIdentity.set(held.identity, left);
    else this.byIdentity.delete(held.identity);
  }

  private hold(tunnel: number, identity: string, port: number): void {
    this.byTunnel.set(tunnel, { port, identity });
    this.holders[port]!++;
    this.byIdentity.set(identity, (this.byIdentity.get(identity) ?? 0) + 1);
  }

  /** Counted each time, since tunnels keep their ports when the range changes. */
  private freeIn([first, last]: PortRange): number {
    let free = 0;
    for (let port = first; port <= last; port++) if (this.holders[port] === 0) free++;
    return free;
  }

  /** At random while that finds free ports, and then in turn from wherever the last try fell. */
  private pick([first, last]: PortRange, count: number): number[] {
    const ports = new Set<number>();
    for (let tries = 0, port = first; ports.size < count; tries++) {
      port = tries < RANDOM_TRIES ? randomInt(first, last + 1) : port < last ? port + 1 : first;
      if (this.holders[port] === 0) ports.add(port);
    }
    return [...ports];
  }
}
