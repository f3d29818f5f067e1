/** What the addon throws has a code, so that no caller needs to read its text. */
import { describe, expect, it, onTestFinished } from 'vitest';
import { addon } from '../../../dataplane/io/addon.js';
import { Engine, threadEngine } from '../../../dataplane/io/engine.js';
import { UdpSocket } from '../../../dataplane/io/udp-socket.js';
import { ErrorCode } from '../../../dataplane/native/boundary.js';
import { ListenError } from '../../../dataplane/proxy/control/supervisor/listen-sockets.js';

const LOOPBACK = '127.0.0.1';
const coded = (code: string) => expect.objectContaining({ code });

function takenPort(): number {
  const { fds, port } = addon.bindQuic(LOOPBACK, 0, 1);
  onTestFinished(() => addon.closeFd(fds[0]!));
  return port;
}

describe('an error of the addon', () => {
  it("has the name of a system call's errno", () => {
    expect(() => addon.bindQuic(LOOPBACK, takenPort(), 1)).toThrow(coded('EADDRINUSE'));
    expect(() => addon.duplicateFd(-1)).toThrow(coded('EBADF'));
  });

  it('tells bad input from a call at the wrong time', () => {
    const { native } = threadEngine();
    const options = { serverName: 'localhost', ca: 'no PEM', alpn: 'test', greeting: new Uint8Array() };
    expect(() => addon.bindQuic('localhost', 0, 1)).toThrow(coded(ErrorCode.InvalidInput));
    expect(() => native.connectQuic(LOOPBACK, takenPort(), options)).toThrow(coded(ErrorCode.InvalidInput));
    expect(() => native.peer(1000)).toThrow(coded(ErrorCode.InvalidState));
    expect(() => new Engine(addon)).toThrow(coded(ErrorCode.InvalidState));
  });

  it('has its code when it comes as an event', async () => {
    const ignore = { onPacket() {}, onError() {} };
    // A socket that is connected elsewhere holds its port, and the kernel refuses packets from any other.
    const target = UdpSocket.connect(threadEngine(), { address: LOOPBACK, port: takenPort() }, ignore);
    onTestFinished(() => target.close());
    const error = await new Promise((onError) => {
      const socket = UdpSocket.connect(threadEngine(), target.local, { ...ignore, onError });
      onTestFinished(() => socket.close());
      socket.send(Buffer.of(1), 0, 1, 0);
    });
    expect(error).toEqual(coded('ECONNREFUSED'));
  });
});

it.each([
  ['EADDRINUSE', 'is already in use'],
  ['EACCES', 'needs root or CAP_NET_BIND_SERVICE'],
  ['EADDRNOTAVAIL', 'is not an address of this host'],
  ['EIO', 'cannot be bound on 127.0.0.1: access denied'],
])('the advice for a port that fails with %s follows the code, not the text', (code, advice) => {
  const cause = Object.assign(new Error('access denied'), { code });
  expect(new ListenError(LOOPBACK, '443/UDP', 'spec.port', cause).message).toContain(advice);
});
