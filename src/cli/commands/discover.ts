import { type Command, Option } from 'commander';
import { discoverLazily, type DiscoverOptions } from '../../api/commands/discover.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, tolerate } from '../flags.js';
import { writeDocument } from '../pages/document.js';
import { suggestionPage } from '../pages/suggestion-page.js';
import { discoverReport } from '../reports/discover.js';
import { jsonLine, printPieces, textLines } from '../stream-output.js';

type DiscoverFlags = DiscoverOptions & OutputFlags & { target?: string; html?: string; allFds?: boolean };

async function discoverAndPrint(table: string, flags: DiscoverFlags): Promise<void> {
  const { html, quiet } = flags;
  const options = {
    ...flags,
    table,
    db: flags.db ?? flags.target,
    normalize: flags.normalize === true || html !== undefined,
  };
  // The result is printed here, piece by piece.
  const { result, signal } = await perform(
    { quiet },
    async (hooks) => ({ result: await discoverLazily({ ...options, ...hooks }), signal: hooks.signal }),
    () => [],
  );
  if (html !== undefined)
    writeDocument(html, suggestionPage(result.table, result.normalization!.suggested, result.nearFds));
  await printPieces(flags.json ? jsonLine(result) : textLines(discoverReport(result, flags.allFds)), signal);
}

export function addDiscoverCommand(program: Command): void {
  const discoverCommand = addCommand(
    program,
    'discover <table>',
    'list the minimal FDs and keys of any table, and suggest a schema; needs no key',
    ['source', 'targetPassword', 'lockTimeout', 'json', 'quiet', 'selection', 'engine', 'sampleRows', 'jobs'],
    [
      'discover orders --max-lhs 3',
      'discover f2_encrypted.orders --db "$TARGET_URL" --normalize --html schema.html',
      'discover f2_encrypted.orders --db "$TARGET_URL" --near --json > claims.json',
    ],
  );
  tolerate(discoverCommand, 'key')
    .addOption(new Option('--target <url>').hideHelp())
    .option('--db <url>', "a provider's database, which is not sent the owner's credentials (default: the source)")
    .option('--normalize', 'also suggest a schema, and list the FDs that break BCNF and a 3NF decomposition')
    .option('--all-fds', 'with --normalize, list every FD and key, and not just the first few')
    .option('--html <file>', 'also draw the suggested schema on a self-contained page; implies --normalize')
    .option('--max-lhs <n>', 'only the FDs and keys of at most this many columns')
    .option(
      '--near',
      'also list the FDs that nearly hold, of a table stored with --near-fds; --normalize then heeds them',
    )
    .option('--min-strength <number>', 'with --near, from 0 (chance) to 1 (exact) (default: 0.8)')
    .action(discoverAndPrint);
}
