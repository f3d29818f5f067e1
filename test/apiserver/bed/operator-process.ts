import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { waitFor } from '../../lab/wait.js';
import { CHECKOUT } from '../../tools/command.js';

export const ADMIN_TOKEN = 'operator-admin-token';

/** The built `masque-operator`, as a process of its own that a test can freeze or kill. */
export class OperatorProcess {
  readonly log: Record<string, any>[] = [];
  readonly child: ChildProcess;

  constructor(flags: string[]) {
    const command = [process.execPath, `${CHECKOUT}/dist/operator/main.js`, ...flags];
    this.child = spawn('setpriv', ['--pdeathsig', 'KILL', ...command], {
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    createInterface(this.child.stdout!).on('line', (line) => {
      this.log.push(JSON.parse(line));
      if (process.env.OPERATOR_LOG) console.log(line);
    });
  }

  get leading(): boolean {
    return (
      this.log.findLast(({ msg }) => msg === 'leading' || msg === 'no longer leading')?.msg === 'leading'
    );
  }

  async port(): Promise<number> {
    return (
      await waitFor('the operator to listen', () => this.log.find(({ msg }) => msg === 'listening'), 90_000)
    ).adminPort;
  }

  async get(path: string, token = ADMIN_TOKEN): Promise<Response> {
    return fetch(`http://127.0.0.1:${await this.port()}${path}`, {
      headers: { authorization: `Bearer ${token}` },
    });
  }

  /** The sum of the series of `masque_operator_NAME` whose labels match. */
  async metric(name: string, labels = /(?:)/): Promise<number> {
    const lines = (await (await this.get('/metrics')).text()).split('\n');
    return lines
      .filter((line) => line.split(/[{ ]/)[0] === `masque_operator_${name}` && labels.test(line))
      .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
  }

  /** Every attempt counts, even one that changes nothing or is refused. Renewing the Lease does not. */
  writes(): Promise<number> {
    return this.metric('api_requests_total', /method="(?!GET)\w+",resource="(?!leases)/);
  }

  async stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<void> {
    if (this.child.exitCode === null && this.child.signalCode === null && this.child.kill(signal))
      await once(this.child, 'exit');
  }
}
