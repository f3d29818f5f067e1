/**
 * The traffic from which `tune.ts` learns what the addon does most: a proxy and its clients on loopback, with
 * bursts in each direction, in datagrams and in capsules, and single packets.
 */
import { spawn } from 'node:child_process';
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import fs from 'node:fs';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { API_VERSION } from '../crds/fields.js';

const LOOPBACK = '127.0.0.1';
const LONGEST_MS = 300_000;
/** The flags of each client. */
const CLIENTS = [[], [], ['--ecn'], ['--capsules']];
const LOADS = [
  { size: 1100, burst: 16, bursts: 2000 },
  { size: 100, burst: 16, bursts: 500 },
  { size: 200, burst: 1, bursts: 500 },
];

interface Program {
  /** Resolves with the first line that matches. */
  ready: Promise<RegExpExecArray>;
  stop(): Promise<void>;
}

/** One end of a tunnel. */
interface End {
  socket: Socket;
  peerPort: number;
  received: number;
}

function start(masque: string, args: string[], readyLine: RegExp): Program {
  const child = spawn(process.execPath, [masque, ...args], { timeout: LONGEST_MS, killSignal: 'SIGKILL' });
  const closed = once(child, 'close');
  let lastLine = '';
  const failure = (): Error => new Error(`masque ${args[0]} failed in training: ${lastLine}`);
  const ready = new Promise<RegExpExecArray>((resolve, reject) => {
    for (const input of [child.stdout, child.stderr]) {
      createInterface({ input }).on('line', (line) => {
        const match = readyLine.exec((lastLine = line));
        if (match) resolve(match);
      });
    }
    child.on('close', () => reject(failure()));
  });
  return {
    ready,
    // A program writes its counts as it exits, and only if it exits by itself.
    async stop() {
      child.kill('SIGTERM');
      if ((await closed)[0] !== 0) throw failure();
    },
  };
}

/** It sends to whoever it last heard from. */
async function openEnd(): Promise<End> {
  const end = { socket: createSocket({ type: 'udp4', recvBufferSize: 1 << 20 }), peerPort: 0, received: 0 };
  end.socket.on('message', (_, { port }) => {
    end.peerPort = port;
    end.received++;
  });
  await once(end.socket.bind(0, LOOPBACK).unref(), 'listening');
  return end;
}

async function greet(client: End, target: End): Promise<void> {
  for (let tries = 0; target.received === 0; tries++) {
    if (tries === 300) throw new Error('No packet came through the proxy in training.');
    client.socket.send('hello', client.peerPort, LOOPBACK);
    await sleep(100);
  }
}

async function sendLoads(senders: End[]): Promise<void> {
  for (const { size, burst, bursts } of LOADS) {
    const payload = Buffer.alloc(size);
    for (let turn = 0; turn < bursts; turn++) {
      const { socket, peerPort } = senders[turn % senders.length]!;
      for (let sent = 0; sent < burst; sent++) socket.send(payload, peerPort, LOOPBACK);
      if (turn % 2 === 1) await sleep(1);
    }
  }
}

/** Runs the program at the path `masque`, with its files in `folder`. Returns how many packets it carried. */
export async function train(masque: string, folder: string): Promise<number> {
  const spec = { workers: 1, drainTimeout: '1s', targets: [{ action: 'Allow', cidrs: [LOOPBACK] }] };
  const manifest = { apiVersion: API_VERSION, kind: 'MasqueProxy', metadata: { name: 'training' }, spec };
  fs.writeFileSync(`${folder}/proxy.json`, JSON.stringify(manifest));
  const serve = ['serve', '-f', `${folder}/proxy.json`, `--state-dir=${folder}`, `--bind=${LOOPBACK}`];
  const proxy = start(masque, [...serve, '--port=0', '--admin-port=0'], /^.*"msg":"listening".*$/);
  const programs = [proxy];
  const [clients, targets]: [End[], End[]] = [[], []];
  try {
    const { port, caFile, tokenFile } = JSON.parse((await proxy.ready)[0]);
    const through = [
      `--proxy=${LOOPBACK}:${port}`,
      `--ca=${caFile}`,
      `--token-file=${tokenFile}`,
      '--http=3',
    ];
    for (const flags of CLIENTS) {
      const [client, target] = [await openEnd(), await openEnd()];
      const udp = ['udp', `${LOOPBACK}:${target.socket.address().port}`, ...through, ...flags];
      const forwarder = start(masque, udp, /^Forwarding \S+:(\d+) to /);
      programs.push(forwarder);
      client.peerPort = Number((await forwarder.ready)[1]);
      await greet(client, target);
      clients.push(client);
      targets.push(target);
    }
    for (const senders of [targets, clients]) await sendLoads(senders);
    return [...clients, ...targets].reduce((sum, { received }) => sum + received, 0);
  } finally {
    await Promise.all(programs.map((program) => program.stop()));
  }
}
