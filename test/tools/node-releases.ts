import { IMAGE_NODE, OLDEST_NODE } from './node.js';

/** Its libuv's epoll set is not level-triggered, which stalls code that waits on that set itself. */
const EDGE_TRIGGERED_NODE = '22.12.0';
/** Raise it with each new major version. It is pinned so that a test's result depends on the commit alone. */
const NEWEST_NODE = '26.15.1';

/** For `nodeRelease`, whose builds have Node's bundled libuv and OpenSSL, as a distribution's may not. */
export const TESTED_NODES = [OLDEST_NODE, EDGE_TRIGGERED_NODE, IMAGE_NODE, NEWEST_NODE];
