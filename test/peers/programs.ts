/** Where the peers' programs are. Each is built on first use and cached outside the checkout. */
import { readFileSync } from 'node:fs';
import { waitFor, type Host, type Process, type ProxyEndpoint } from '../lab/index.js';
import { goPrograms } from '../tools/go.js';
import { pythonEnvironment } from '../tools/python.js';

export const quicGoProgram = async (name: string) => `${await goPrograms('test/peers/quic-go')}/${name}`;
export const masqueGoProgram = async (name: string) => `${await goPrograms('test/peers/masque-go')}/${name}`;
export const pythonProgram = async (name: string) =>
  `${await pythonEnvironment('test/peers/python/requirements.txt')}/${name}`;

/** Another project's proxy. It is open to anyone, so it listens on loopback or in a lab host only. */
export interface PeerProxy extends ProxyEndpoint {
  /** The whole URI template. */
  template: string;
  process: Process;
}

/** For a program that cannot choose its own port. */
export async function freePort(host: Host, address: string): Promise<number> {
  const socket = await host.udpSocket(address);
  const { port } = socket.address();
  await new Promise<void>((resolve) => socket.close(resolve));
  return port;
}

/** For a program that does not say when it listens. */
export async function waitForUdpPort(program: Process, port: number): Promise<void> {
  const local = new RegExp(`^ *\\d+: \\w+:${port.toString(16).padStart(4, '0')} `, 'im');
  const sockets = (table: string) => readFileSync(`/proc/${program.pid}/net/${table}`, 'latin1');
  await waitFor(
    `${program.name} to listen`,
    () => !program.running || local.test(sockets('udp') + sockets('udp6')),
  );
  if (!program.running) throw new Error(`${program.name} ended: ${program.tail()}`);
}
