/**
 * `masque serve`: from the command line to a listening proxy, and from a signal to a clean exit.
 *
 * On the main thread, `run` loads the configuration, opens the admin API, starts the proxy and follows
 * configuration changes. At a signal, or when a successor has taken over the port, it drains and stops them.
 */
import os from 'node:os';
import { limitGarbage, releaseNursery } from '../base/heap.js';
import { VERSION } from '../base/version.js';
import { type AdminServer, replaceCertificate } from '../contract/admin-server.js';
import { failedWith } from '../io/error-code.js';
import { workerCount } from '../proxy/allowance.js';
import { createAdminApi } from '../proxy/control/admin/routes.js';
import { defaultStateFolder, resetKeyFor } from '../proxy/control/config/generated.js';
import { type ConfigOptions, LiveConfig } from '../proxy/control/config/live-config.js';
import { Group } from '../proxy/control/handover/group.js';
import { Handover } from '../proxy/control/handover/handover.js';
import { originOf } from '../proxy/control/handover/origin.js';
import { RunningProxy } from '../proxy/control/running-proxy.js';
import { demoteBackgroundThreads } from '../proxy/control/supervisor/background-threads.js';
import { bindSockets, ListenError } from '../proxy/control/supervisor/listen-sockets.js';
import { createLog, flushLog, type Log } from '../telemetry/log.js';

export interface ServeOptions extends ConfigOptions {
  readonly port?: number;
  readonly adminPort?: number;
  readonly logLevel: string;
}

async function listen(admin: AdminServer, host: string, port: number): Promise<number> {
  try {
    await admin.listen({ host, port });
    const bound = admin.server.address();
    return typeof bound === 'object' && bound ? bound.port : port;
  } catch (error) {
    if (host === '::' && failedWith(error, 'EAFNOSUPPORT', 'EADDRNOTAVAIL'))
      return listen(admin, '0.0.0.0', port);
    throw new ListenError(host, `${port}/TCP`, 'spec.admin.port', error);
  }
}

/** SIGTERM drains. Ctrl-C, or a second SIGTERM, does not wait for tunnels. */
function watchSignals(): { stopping: Promise<void>; hurry: AbortSignal } {
  const hurry = new AbortController();
  const stopping = new Promise<void>((resolve) => {
    let terminated = false;
    const onSignal = (signal: NodeJS.Signals): void => {
      if (signal === 'SIGINT' || terminated) hurry.abort();
      terminated = true;
      resolve();
    };
    process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
  });
  return { stopping, hurry: hurry.signal };
}

/** Time to close connections and to leave the node as it was found. */
const FAULT_EXIT_MS = 5000;

/**
 * Rejects on an uncaught exception. The main thread holds every lease and revocation, and that state may now
 * be inconsistent, so the process exits and leaves the restart to its supervisor.
 */
function watchFaults(log: Log): Promise<never> {
  return new Promise((_, reject) => {
    process.on('uncaughtException', (error) => {
      log.error({ err: error }, 'stopping after an unexpected error');
      setTimeout(() => process.exit(1), FAULT_EXIT_MS);
      reject(error);
    });
  });
}

async function run(options: ServeOptions, log: Log): Promise<void> {
  const live = await LiveConfig.load(options, log);
  const { config } = live.settings;
  const endpoint = { address: options.bind, port: options.port ?? config.spec.port };
  // In a pod, only the temporary folder can be written. It outlasts a restart of the container.
  const state =
    options.stateDir ?? (options.assignment ? `${os.tmpdir()}/masque` : defaultStateFolder(config.name));
  const wanted = {
    listen: endpoint,
    adminPort: options.adminPort ?? config.spec.admin.port,
    workers: workerCount(config.spec),
  };
  const origin = originOf(config.spec, state, options.assignment !== undefined);
  const group = origin && (await Group.enter({ ...wanted, secret: origin.secret, log }));
  const sockets = group?.ownSockets ?? bindSockets(endpoint.address, endpoint.port, wanted.workers);
  const resetKey = group?.resetKey ?? resetKeyFor(state, endpoint, log);
  const proxy = new RunningProxy(config, endpoint.address, sockets, log, resetKey);
  const admin = await createAdminApi(proxy, () => live.error);
  const handover = group && new Handover(group, proxy, admin, origin, log);
  const adminPort = await (handover?.openAdmin() ?? listen(admin, options.bind, wanted.adminPort));
  const { stopping, hurry } = watchSignals();
  try {
    await proxy.start(live.settings, adminPort);
    releaseNursery();
    limitGarbage();
    demoteBackgroundThreads();
    live.follow(async (settings) => {
      await proxy.apply(settings);
      replaceCertificate(admin, settings.config.tls);
    });
    process.on('SIGHUP', () => live.reload());
    const fault = watchFaults(log);
    const workers = proxy.supervisor.count;
    log.info({ ...proxy.listen, adminPort, workers, version: VERSION, ...live.generated }, 'listening');
    await Promise.race([fault, handover?.run(stopping, hurry) ?? stopping.then(() => proxy.drain(hurry))]);
  } finally {
    await live.close();
    await proxy.stop();
    handover?.close();
    await admin.close();
  }
  log.info('stopped');
}

export async function serve(options: ServeOptions): Promise<void> {
  await run(options, createLog(options.logLevel)).finally(flushLog);
}
