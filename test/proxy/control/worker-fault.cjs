// Preloaded into the proxy's threads: a worker exits when the test creates FAULT_FOLDER/<its index>.
const fs = process.getBuiltinModule('node:fs');
const { workerData } = process.getBuiltinModule('node:worker_threads');

if (workerData?.index !== undefined) {
  const trigger = `${process.env.FAULT_FOLDER}/${workerData.index}`;
  setInterval(() => {
    if (!fs.existsSync(trigger)) return;
    fs.rmSync(trigger);
    process.exit(70);
  }, 20).unref();
}
