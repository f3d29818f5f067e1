import { generatedMonitoringFiles } from '../charts/monitoring/generate.js';
import { generatedCrdFiles } from '../crds/generate.js';
import { reference } from './reference.js';

/** Everything that is committed but made from other source, by its path from the root of the repository. */
export function generatedFiles(): Record<string, string> {
  return { ...generatedCrdFiles(), ...generatedMonitoringFiles(), 'docs/reference.md': reference() };
}
