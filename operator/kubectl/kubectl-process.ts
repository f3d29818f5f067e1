/** Runs kubectl, which alone reads the kubeconfig, holds the credentials and talks to the API server. */
import { execFile, spawn } from 'node:child_process';
import { PluginError } from './output.js';

/** A recent kubectl gives its own path to its plugins in this variable. */
const KUBECTL = process.env.KUBECTL_PATH || 'kubectl';

/** kubectl's own log, which reports even the ordinary end of a port-forward as an error. */
const LOG_LINES = /^[IWE]\d{4} \d\d:\d\d:\d\d\.\d+ .*\n/gm;

/**
 * A shell script that runs the command in its arguments, and ends it when descriptor 3 closes. The kernel
 * closes that however the plugin dies, so no kubectl is left behind to serve with the user's credentials.
 */
const UNTIL_PARENT_EXITS = `(trap '' HUP INT TERM; read -r _ <&3; kill $$) >/dev/null 2>&1 & exec "$@" 3<&-`;

export class KubectlMissing extends PluginError {
  override readonly message = `cannot run ${KUBECTL}: install it, or add its folder to PATH`;
}

/** Gives what a short command prints. Its failure is told in kubectl's words. */
export function runKubectl(args: string[]): Promise<string> {
  return new Promise((resolve, reject) => {
    execFile(KUBECTL, args, { maxBuffer: Infinity }, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      const said = stderr
        .replace(LOG_LINES, '')
        .replace(/^error: /, '')
        .trim();
      if (error.code === 'ENOENT') return reject(new KubectlMissing());
      reject(new PluginError(said || `cannot run ${KUBECTL}: ${error.code ?? error.signal}`));
    });
  });
}

export interface ServingKubectl {
  /** The match of `readyLine` in its output. Rejects if kubectl exits before it prints that. */
  readonly ready: Promise<RegExpExecArray>;
  stop(): void;
}

/** Starts `kubectl proxy` or `kubectl port-forward`. A credential plugin can prompt the user through it. */
export function startKubectl(args: string[], readyLine: RegExp): ServingKubectl {
  const child = spawn('/bin/sh', ['-c', UNTIL_PARENT_EXITS, 'sh', KUBECTL, ...args], {
    stdio: ['inherit', 'pipe', 'pipe', 'pipe'],
  });
  const stop = (): void => void child.stdio[3]?.destroy();
  child.stderr?.setEncoding('utf8').on('data', (text: string) => {
    process.stderr.write(text.replace(LOG_LINES, ''));
  });
  const ready = new Promise<RegExpExecArray>((resolve, reject) => {
    let printed = '';
    child.stdout?.setEncoding('utf8').on('data', (text: string) => {
      const match = readyLine.exec((printed += text));
      if (match) resolve(match);
    });
    child.on('error', reject).on('exit', stop);
    child.on('close', () => reject(new PluginError(`\`kubectl ${args[0]}\` failed`)));
  });
  return { ready, stop };
}
