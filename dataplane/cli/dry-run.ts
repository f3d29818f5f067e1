import { stringify } from 'yaml';
import { FollowedFiles } from '../proxy/control/config/followed-files.js';
import { type ConfigOptions, readDeclared } from '../proxy/control/config/live-config.js';

/**
 * What the proxy would run with, in YAML. It holds no secret: of the tokens, only whose they are.
 * Warnings go to standard error.
 */
export function describeConfig(options: ConfigOptions): string {
  const { name, spec, tokens, ownBlocks, warnings } = readDeclared(
    new FollowedFiles(options.filename),
    options,
  );
  const identities = tokens && [...tokens.keys()];
  const addresses = ownBlocks.map(({ cidr }) => cidr);
  for (const warning of warnings) console.error(`warning: ${warning}`);
  return stringify({ name, spec, identities, addresses });
}
