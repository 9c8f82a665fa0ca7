import path from 'node:path';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** The groups of src/, from the top down, and the folders of each. A folder imports only from the rows below its own. */
const GROUPS = {
  cli: [['']],
  api: [['agent'], ['commands']],
  work: [['serve'], ['in-place', 'query', 'check', 'clean'], ['restore'], ['write', 'discover'], ['plan', 'read']],
  db: [['ledger'], ['source'], ['provider'], ['ddl'], ['job'], ['postgres']],
  core: [['scheme', 'attack'], ['format'], ['fds'], ['rows']],
};
const ROWS = Object.entries(GROUPS).flatMap(([group, rows]) =>
  rows.map((folders) => folders.map((folder) => path.join('src', group, folder))),
);
const DRIVER = '^(pg|pg-.*|kysely)$';

/** Judges by where an import leads, so that the depth of the importing file does not matter. */
const importsDownwards = {
  create({ filename, report }) {
    const rowOf = (file) => ROWS.findIndex((folders) => folders.some((folder) => file.startsWith(`${folder}/`)));
    const file = path.relative(import.meta.dirname, filename);
    const own = ROWS.flat().find((folder) => file.startsWith(`${folder}/`));
    const check = ({ source }) => {
      if (!source?.value?.startsWith('.')) return;
      const target = path.join(path.dirname(file), source.value);
      // The command line calls the library as any program would.
      const isShared = path.dirname(target) === 'src/core' || (target === 'src/index.js' && own === 'src/cli');
      if (isShared || (own && (target.startsWith(`${own}/`) || rowOf(target) > rowOf(file)))) return;
      report({ node: source, message: 'Import only from the folders below this one in GROUPS.' });
    };
    return { 'ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration': check };
  },
};

const forbid = (group, ...patterns) => ({
  files: [`src/${group}/**`],
  rules: { 'no-restricted-imports': ['error', { patterns }] },
});
const NO_SQL = { regex: DRIVER, message: 'SQL belongs in work or db.' };
const importRules = [
  {
    files: ['src/*/**'],
    plugins: { layout: { rules: { 'imports-downwards': importsDownwards } } },
    rules: { 'layout/imports-downwards': 'error' },
  },
  forbid('cli', NO_SQL, { regex: '/postgres/', message: 'The command line calls the api.' }),
  forbid('api', NO_SQL),
  forbid('core', { regex: DRIVER, message: 'The core knows no database.' }),
];

export default defineConfig(
  { ignores: ['dist', '**/node_modules'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['{test,kernels}/**/*.ts', '*.config.ts'], extends: [tseslint.configs.recommended] },
  {
    files: ['{src,dev,bench,faults}/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      // The inner loops index typed arrays within bounds that the type checker cannot see.
      '@typescript-eslint/no-non-null-assertion': 'off',
    },
  },
  importRules,
);
