#!/usr/bin/env node
import { createRequire } from 'node:module';
import { setFlagsFromString } from 'node:v8';
import { Command } from 'commander';
import { addAgentCommands } from './commands/agent.js';
import { addCheckCommands } from './commands/checks.js';
import { addDecryptCommand } from './commands/decrypt.js';
import { addDiscoverCommand } from './commands/discover.js';
import { addEncryptCommand } from './commands/encrypt.js';
import { addKeyCommands } from './commands/keys.js';
import { addLedgerCommands } from './commands/ledger.js';
import { addPlanCommand } from './commands/plan.js';
import { addQueryCommand } from './commands/query.js';
import { addServeCommand } from './commands/serve.js';
import { addSyncCommand } from './commands/sync.js';
import { reportFailure, withoutValues } from './failure.js';
import { addVersionCommands } from './commands/versions.js';
import { addCleanCommand } from './commands/clean.js';

// With a small heap and many passing buffers, V8 can fall into ten full collections a second. This is its own top rate.
setFlagsFromString('--heap-growing-percent=300');

const { version } = createRequire(import.meta.url)('../../package.json') as { version: string };

const program = new Command('f2-pg')
  .description(
    'Encrypts a PostgreSQL table so that a provider can find its functional dependencies, but not its values.',
  )
  .version(version)
  .exitOverride()
  .configureOutput({ outputError: (text, write) => write(withoutValues(text)) })
  .showHelpAfterError('Add --help to see the options.')
  .addHelpText(
    'after',
    `
Examples:
  f2-pg keygen
  f2-pg encrypt orders --target postgres://app@cloud.example.com/shop
  f2-pg discover f2_encrypted.orders --db postgres://app@cloud.example.com/shop
  f2-pg decrypt orders --into orders_back --target postgres://app@cloud.example.com/shop

Exit codes: 0 success, 1 a mismatch or tampering, 2 refused input, 3 the source failed,
4 the target failed, 5 a missing or wrong key.`,
  );
addKeyCommands(program);
addPlanCommand(program);
addEncryptCommand(program);
addSyncCommand(program);
addDecryptCommand(program);
addQueryCommand(program);
addServeCommand(program);
addVersionCommands(program);
addDiscoverCommand(program);
addCleanCommand(program);
addCheckCommands(program);
addAgentCommands(program);
addLedgerCommands(program);

// A reader that has seen enough, such as `head`, is no reason to fail or to stop a run halfway.
for (const stream of [process.stdout, process.stderr]) {
  stream.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') process.exitCode = 2;
  });
}

await program.parseAsync().catch(reportFailure);
