import { stringify } from 'yaml';
import { FollowedFiles } from './followed-files.js';
import { type ConfigOptions, readDeclared } from './live-config.js';

/** What the proxy would run with, in YAML. It holds no secret: of the tokens, only whose they are. */
export function describeConfig(options: ConfigOptions): string {
  const { name, spec, tokens, ownBlocks } = readDeclared(new FollowedFiles(options.filename), options);
  const identities = tokens && [...tokens.keys()];
  return stringify({ name, spec, identities, addresses: ownBlocks.map(({ cidr }) => cidr) });
}
