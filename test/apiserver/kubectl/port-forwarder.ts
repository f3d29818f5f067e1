import { serverCertificate, type Lab } from '../../lab/index.js';
import { goPrograms } from '../../tools/go.js';

/** Starts a stand-in for a kubelet, which forwards only to the `open` ports of loopback. Gives its own port. */
export async function portForwarder(lab: Lab, open: number[]): Promise<number> {
  const programs = await goPrograms('test/apiserver/kubectl/port-forwarder');
  const { certFile, keyFile } = await serverCertificate(lab);
  const server = lab.loopback.spawn(`${programs}/port-forwarder`, [certFile, keyFile, ...open.map(String)]);
  return Number((await server.waitForOutput(/^listening on (\d+)\n/))[1]);
}
