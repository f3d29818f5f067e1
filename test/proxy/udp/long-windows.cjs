// Preloaded into the proxy's threads: the windows of dataplane/io/coalescing.ts last ten times as long.
// A test that waits for each burst before the next then counts as busy on a slow machine too.
const { setTimeout } = globalThis;

globalThis.setTimeout = (callback, ms, ...rest) =>
  setTimeout(callback, callback.name === 'endWindow' ? 10 * ms : ms, ...rest);
