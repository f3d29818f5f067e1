import { randomBytes } from 'node:crypto';
import { expect } from 'vitest';
import { PROTOCOL_NUMBERS } from '../../crds/fields.js';
import { Lab, type Endpoint, type Host, type ProxyEndpoint } from '../lab/index.js';
import { connectIpClient, type ConnectIpClient } from '../peers/index.js';
import { ip, udp } from '../unit/wire/ip-packets.js';

/** connect-ip-go with the addresses that it was given. */
export class IpTunnel {
  private constructor(
    private readonly lab: Lab,
    private readonly client: ConnectIpClient,
    /** As CIDRs. */
    readonly addresses: string[],
  ) {}

  static async open(host: Host, proxy: ProxyEndpoint): Promise<IpTunnel> {
    // The same host with a lab of its own, so that the client's process can end before the suite does.
    const lab = new Lab();
    host.lab.defer(() => lab.close());
    const client = await connectIpClient(Object.create(host, { lab: { value: lab } }), proxy);
    if (client.status !== 200) throw new Error(`the proxy answered ${client.status}: ${client.proxyStatus}`);
    const [assigned] = await Promise.all([client.assigned(), client.routes()]);
    return new IpTunnel(
      lab,
      client,
      assigned.map(({ prefix }) => prefix),
    );
  }

  async close(): Promise<void> {
    await this.client.close();
    await this.lab.close();
  }

  /** Sends an IP packet of this size to a UDP echo, and expects one of the same size and payload back. */
  async exchange(echo: Endpoint, size = 100): Promise<void> {
    const isIpv6 = echo.address.includes(':');
    const address = this.addresses.find((cidr) => cidr.includes(':') === isIpv6)!.split('/')[0]!;
    const payload = randomBytes(size - (isIpv6 ? 48 : 28));
    await this.client.send(ip(address, echo.address, PROTOCOL_NUMBERS.UDP, udp(40_000, echo.port, payload)));
    const reply = await this.client.receive();
    expect(reply).toHaveLength(size);
    expect(reply.subarray(-payload.length)).toEqual(payload);
  }
}
