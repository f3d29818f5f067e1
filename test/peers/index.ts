export * from './connect-ip-go.js';
export * from './envoy.js';
export * from './masque-go.js';
export * from './programs.js';
export * from './scripted-client.js';
export * from './scripted-stream.js';
export * from './wire.js';
