import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** Keeps imports running one way: cli, then jobs, then the rest. */
const forbidImports = (folders, group) => ({
  files: folders.map((folder) => `src/${folder}/**`),
  rules: { 'no-restricted-imports': ['error', { patterns: [{ group }] }] },
});

export default defineConfig(
  { ignores: ['dist', '**/node_modules'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['test/**/*.ts', '*.config.ts'], extends: [tseslint.configs.recommended] },
  {
    files: ['{src,dev,bench}/**/*.ts'],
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
  forbidImports(
    ['profile', 'scheme', 'cipher', 'rows'],
    ['**/postgres/**', '**/jobs/**', '**/cli/**', 'pg*', 'kysely'],
  ),
  forbidImports(['postgres'], ['**/jobs/**', '**/cli/**']),
  forbidImports(['jobs'], ['**/cli/**', 'kysely']),
  forbidImports(['cli'], ['**/postgres/**', 'kysely']),
);
