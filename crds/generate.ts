import { stringify } from 'yaml';
import { customResourceDefinitions, type CustomResourceDefinition } from './definitions.js';

const HEADER = '# Generated from the schemas in crds/ by `npm run generate`. Do not edit.\n';

/** Kubernetes reads YAML 1.1, in which a bare `True` is a boolean. */
function toYaml(definition: CustomResourceDefinition): string {
  return stringify(definition, { version: '1.1', aliasDuplicateObjects: false, lineWidth: 0 });
}

/** Helm never upgrades a chart's crds/ folder, so the chart has them as templates that outlive it. */
function chartTemplate(definitions: CustomResourceDefinition[]): string {
  const annotations = { 'helm.sh/resource-policy': 'keep' };
  const documents = definitions.map((crd) => toYaml({ ...crd, metadata: { ...crd.metadata, annotations } }));
  return `{{- if .Values.crds.install }}\n${HEADER}${documents.join('---\n')}{{- end }}\n`;
}

/** The contents of each generated file, by its path from the root of the repository. */
export function generatedCrdFiles(): Record<string, string> {
  const definitions = customResourceDefinitions();
  return {
    ...Object.fromEntries(
      definitions.map((crd) => [`crds/manifests/${crd.spec.names.plural}.yaml`, HEADER + toYaml(crd)]),
    ),
    'charts/masque-operator/templates/crds.yaml': chartTemplate(definitions),
  };
}
