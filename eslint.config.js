import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** The folders of src/, from the top down. Each imports only from the tiers below its own. */
const TIERS = [
  ['cli'],
  ['agent'],
  ['jobs'],
  ['in-place', 'rebuild', 'stored-query', 'verify-audit'],
  ['table-loader'],
  ['publish', 'normal-forms'],
  ['prepare', 'stored-reader'],
  ['ledger'],
  ['source', 'row-writer', 'lookup-index'],
  ['store'],
  ['definition'],
  ['runtime'],
  ['postgres'],
  ['manifest', 'scheme', 'attack'],
  ['profile', 'cell-cipher'],
  ['rows'],
];
const DRIVER = '^(pg|pg-.*|kysely)$';
const POSTGRES_TIER = TIERS.findIndex((tier) => tier.includes('postgres'));

const importRules = TIERS.flatMap((tier, level) =>
  tier.map((folder) => {
    const above = TIERS.slice(0, level + 1)
      .flat()
      .filter((other) => other !== folder);
    const patterns = [
      level > 0 && { regex: `^(\\.\\./)+((${above.join('|')})/|index\\.js)`, message: 'Import only from lower tiers.' },
      level > POSTGRES_TIER && { regex: DRIVER, message: 'This folder knows nothing of PostgreSQL.' },
      ['cli', 'agent', 'jobs'].includes(folder) && { regex: DRIVER, message: 'SQL belongs in a lower tier.' },
      folder === 'cli' && { regex: '/postgres/', message: 'The command line calls jobs.' },
    ].filter(Boolean);
    return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
  }),
);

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
