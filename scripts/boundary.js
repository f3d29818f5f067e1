// Renders dataplane/native/boundary.ts from the addon's `#[napi]` items, which napi-derive describes while it
// compiles them. Plain JavaScript, like build.js, which runs it.
import fs from 'node:fs';

export const BOUNDARY = 'dataplane/native/boundary.ts';

const HEADER = '// Generated from the #[napi] items in src/. Change those, and run `npm run boundary`.\n';

const indent = (text) => text.trim().replace(/^(?=.)/gm, '  ');
const block = (opening, body) => `export ${opening} {\n${indent(body)}\n}\n`;

function declaration({ kind, name, def, js_doc: comment }) {
  if (kind === 'enum' || kind === 'string_enum') return comment + block(`enum ${name}`, def);
  if (kind === 'interface') return comment + block(`interface ${name}`, def);
  throw new Error(`scripts/boundary.js cannot declare the ${kind} ${name}.`);
}

/** `file` has one line of JSON for each item. */
export function renderBoundary(file) {
  const lines = fs.readFileSync(file, 'utf8').split('\n').filter(Boolean);
  const items = lines.map((line) => JSON.parse(line)).sort((a, b) => (a.name < b.name ? -1 : 1));
  const methods = items
    .filter(({ kind }) => kind === 'fn')
    .map(({ def, js_doc: comment }) => comment + def.replace(/^.*?function /, ''));
  const types = items.filter(({ kind }) => kind !== 'fn').map(declaration);
  return [HEADER, ...types, block('interface Addon', methods.join('\n'))].join('\n');
}

/** `messages` is what cargo printed with `--message-format=json`. build.rs chooses the folder. */
export function findDescription(messages) {
  const { out_dir: folder } = messages
    .split('\n')
    .filter((line) => line.startsWith('{'))
    .map((line) => JSON.parse(line))
    .find(({ env }) => env?.some(([name]) => name === 'NAPI_TYPE_DEF_TMP_FOLDER'));
  return `${folder}/masque-native`;
}
