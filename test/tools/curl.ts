import { cached } from './cache.js';
import { condaEnvironment } from './conda.js';

const WANTED = 'curl=8.23';

/** A curl that can speak HTTP/2 to a proxy, which Debian 12's cannot. It needs `micromamba`. */
export async function newCurl(): Promise<string> {
  const folder = await cached('curl', [WANTED], (parent) =>
    condaEnvironment(`${parent}/environment`, WANTED),
  );
  return `${folder}/environment/bin/curl`;
}
