import type { Command } from 'commander';
import { cleanLazily, type CleanOptions } from '../../api/commands/clean.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, tolerate } from '../flags.js';
import { writeDocument } from '../pages/document.js';
import { suspectsPage } from '../pages/suspects-page.js';
import { cleanReport } from '../reports/clean.js';
import { jsonLine, printPieces, textLines } from '../stream-output.js';

type CleanFlags = CleanOptions & OutputFlags & { html?: string };

/** The page holds plaintext. */
const OWNER_ONLY = 0o600;

async function cleanAndPrint(table: string, flags: CleanFlags): Promise<void> {
  // The result is printed here, piece by piece.
  const { result, signal } = await perform(
    { quiet: flags.quiet },
    async (hooks) => ({ result: await cleanLazily({ ...flags, table, ...hooks }), signal: hooks.signal }),
    () => [],
  );
  if (flags.html !== undefined) writeDocument(flags.html, suspectsPage(result), OWNER_ONLY);
  await printPieces(flags.json ? jsonLine(result) : textLines(cleanReport(result)), signal);
}

export function addCleanCommand(program: Command): void {
  const command = addCommand(
    program,
    'clean <table>',
    "check a provider's near FDs on the plaintext, and find the cells that break them; changes no row",
    ['source', 'as', 'lockTimeout', 'json', 'quiet'],
    ['clean orders --claims claims.json --html suspects.html', 'clean orders --claims claims.json --sql repairs.sql'],
  );
  tolerate(command, 'target', 'targetSchema', 'key', 'ledger', 'noLedger')
    .requiredOption('--claims <file>', "the provider's discover --near --json")
    .option('--min-strength <number>', "drop the rules that are weaker than this (default: discover's, at most 0.8)")
    .option('--sql <file>', 'also write the repairs as UPDATEs, for you to read and run')
    .option('--into <table>', 'also list the suspect cells in this new table')
    .option('--html <file>', 'also write a self-contained page for reviewing them by column and rule')
    .option('--memory-limit <MiB>', "the most memory to take (default: half the machine's)")
    .action(cleanAndPrint);
}
