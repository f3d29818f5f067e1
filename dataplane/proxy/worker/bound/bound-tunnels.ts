/** A worker's bound UDP tunnels: it opens each on a port, and brings a changed policy to them all. */
import { BIND_FIELDS, publicAddressFields } from '../../../wire/bound-udp.js';
import type { BoundGrant } from '../../grant.js';
import type { ToMain } from '../../messages.js';
import { inSlices } from '../../time-slices.js';
import { type Dialer, hostAndPort } from '../tunnel/dialer.js';
import type { Tunnel } from '../tunnel/tunnel.js';
import type { WorkerPolicy } from '../tunnel/worker-policy.js';
import { BoundTunnel } from './bound-tunnel.js';

export class BoundTunnels {
  private readonly all = new Set<BoundTunnel>();

  constructor(
    private readonly dialer: Dialer,
    private readonly policy: WorkerPolicy,
    private readonly post: (message: ToMain) => void,
  ) {
    // A tunnel with traffic would notice by itself. This tells the clients of the quiet ones.
    policy.onChange(() => void inSlices(this.all, (bound) => bound.followPolicy()));
  }

  open(tunnel: Tunnel, grant: BoundGrant): void {
    const bound = new BoundTunnel(tunnel, grant, this.policy);
    const result = this.dialer.bound(grant, bound);
    if (!('socket' in result)) return tunnel.refuse(result);
    const { socket, port } = result;
    const { bindings, target } = grant;
    const publicAddresses = bindings.map(({ outside }) => hostAndPort(outside, port));
    this.post({ type: 'bound', tunnel: tunnel.grant.tunnel, port, publicAddresses });
    const fields = { ...BIND_FIELDS, ...publicAddressFields(publicAddresses) };
    const nextHop = target && hostAndPort(target.address, target.port);
    this.all.add(bound);
    bound.accept(socket, { fields, nextHop }, () => this.all.delete(bound));
  }
}
