// Preloaded into the proxy's threads. The test plants a fault by creating FAULT_FOLDER/<fault>-<thread>,
// where the thread is `main` or a worker's index.
const fs = process.getBuiltinModule('node:fs');
const tls = process.getBuiltinModule('node:tls');
const { isMainThread, workerData } = process.getBuiltinModule('node:worker_threads');

const trigger = (fault) =>
  `${process.env.FAULT_FOLDER}/${fault}-${isMainThread ? 'main' : workerData?.index}`;

setInterval(() => {
  if (!fs.existsSync(trigger('throw'))) return;
  fs.rmSync(trigger('throw'));
  throw new Error('planted exception');
}, 20).unref();

const { createServer } = tls;
tls.createServer = (...args) => {
  if (fs.existsSync(trigger('refuse'))) throw new Error('planted refusal');
  return createServer(...args);
};
