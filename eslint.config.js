import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Imports point one way: the two programs share crds/ and nothing else. */
const mayNotImport = (folder, forbidden) => ({
  files: [`${folder}/**`],
  rules: {
    'no-restricted-imports': [
      'error',
      { patterns: [{ regex: `^(\\.\\./)+(${forbidden.join('|')})/`, message: 'See docs/architecture.md.' }] },
    ],
  },
});

export default defineConfig(
  { ignores: ['dist', '**/target'] },
  js.configs.recommended,
  typescript.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: {
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  {
    files: ['{crds,dataplane,operator,charts,scripts}/**/*.ts'],
    rules: { '@typescript-eslint/explicit-module-boundary-types': 'error' },
  },
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  mayNotImport('crds', ['dataplane', 'operator', 'charts', 'test']),
  mayNotImport('dataplane', ['operator', 'charts', 'test']),
  mayNotImport('operator', ['dataplane', 'charts', 'test']),
);
