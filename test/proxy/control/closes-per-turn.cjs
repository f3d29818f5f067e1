// Preloaded into the proxy's threads. For each turn of a worker's event loop in which tunnels closed, it adds
// a line with their number to CLOSES_FILE. No packet is read within a turn.
const fs = process.getBuiltinModule('node:fs');
const { parentPort } = process.getBuiltinModule('node:worker_threads');

if (parentPort) {
  const post = parentPort.postMessage.bind(parentPort);
  let closes = 0;
  const endTurn = () => {
    fs.appendFileSync(process.env.CLOSES_FILE, `${closes}\n`);
    closes = 0;
  };
  parentPort.postMessage = (messages) => {
    for (const { type } of messages) if (type === 'closed' && closes++ === 0) setImmediate(endTurn);
    post(messages);
  };
}
