/**
 * What we use of `node:http`. An `import` of that module reads each of its getters, and from Node 22 those load
 * undici, which costs megabytes in every thread.
 */
export const { createServer, request: sendRequest, STATUS_CODES } = process.getBuiltinModule('node:http');
