/** The addon's functions for the machine's network. An error's `code` is the name of its errno. */
import { cidrAround, formatAddress, parseAddress, type Cidr } from '../../crds/address.js';

export interface Prefix {
  readonly address: string;
  readonly prefix: number;
}

export interface Netlink {
  deviceExists(device: string): boolean;
  bringUp(device: string, mtu: number, queue?: number): Promise<void>;
  addAddress(device: string, address: Prefix): Promise<void>;
  deleteAddress(device: string, address: Prefix): Promise<void>;
  /** Without `replace`, fails with EEXIST if the main table has a route for this prefix. */
  addRoute(device: string, destination: Prefix, replace: boolean): Promise<void>;
  deleteRoute(device: string, destination: Prefix): Promise<void>;
  /** The routes of the main table that lead to `device` or overlap one of the prefixes. */
  mainRoutes(
    device: string,
    overlapping: Prefix[],
  ): Promise<(Prefix & { device: string; onLink: boolean; isStatic: boolean })[]>;
  /** Where the machine itself receives packets. A device's own address has the prefix length of its `subnet`. */
  localPrefixes(): Promise<(Prefix & { device: string; subnet?: number })[]>;
  /** A stream socket that gets a byte whenever `localPrefixes` may have changed. */
  openAddressNotices(): number;
  listeningPorts(): Promise<number[]>;
  /** For a packet that comes in by `device`. The source is masquerading's. Null if it is for this machine. */
  wayOut(device: string, source: string, target: string): { device: string; source: string } | null;
  /** Who began the entry of connection tracking that such packets belong to, for a protocol without ports. */
  trackedInitiator(source: string, destination: string, protocol: number): string | null;
  forgetTracked(source: string, destination: string, protocol: number): void;
}

export function toPrefix(cidr: Cidr): Prefix {
  return { address: formatAddress(cidr), prefix: cidr.prefix };
}

export function fromPrefix({ address, prefix }: Prefix): Cidr {
  // The addon writes only valid addresses.
  return cidrAround(parseAddress(address)!, prefix);
}

/** Whether a system call failed with one of these errno names. */
export function failedWith(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && 'code' in error && codes.includes(String(error.code));
}
