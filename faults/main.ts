import { existsSync, readdirSync } from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command, InvalidArgumentError, Option } from 'commander';
import { canLimitFiles } from './breakdowns.js';
import { COMMANDS, FAULTS, type Plan, type Run, runCampaign } from './campaign.js';
import { Lab } from './lab.js';
import { describeRun, printReport, replayFlags } from './report.js';

function count(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('Give a whole number above 0.');
  return Number(text);
}

function debianBin(): string | undefined {
  const root = '/usr/lib/postgresql';
  const versions = existsSync(root) ? readdirSync(root).sort((a, b) => Number(b) - Number(a)) : [];
  return versions.map((version) => path.join(root, version, 'bin')).find((bin) => existsSync(`${bin}/initdb`));
}

const namesOf = (list: { name: string }[]): string[] => list.map(({ name }) => name);

const program = new Command('npm run faults --')
  .option('--seed <number>', 'decides every point', (text) => String(count(text)), '1')
  .option('--runs <count>', 'how many faults must strike', count, 1000)
  .addOption(new Option('--commands <names...>', 'only these commands').choices(namesOf(COMMANDS)))
  .addOption(new Option('--faults <names...>', 'only these faults').choices(namesOf(FAULTS)))
  .option('--round <number>', 'begin with this round', count, 1)
  .option('--jobs <count>', 'runs at a time, each with two servers', count, 2)
  .option('--build <folder>', 'another built checkout to try', fileURLToPath(new URL('..', import.meta.url)))
  .option('--bin <folder>', "PostgreSQL's programs (default: Debian's, if they are installed)")
  .addOption(new Option('--embedded', 'use the embedded server, and a stand-in for pg_dump').conflicts('bin'))
  .option('--verbose', 'print every run')
  .parse();
const options = program.opts<Plan & { jobs: number; build: string; bin?: string; embedded?: true; verbose?: true }>();
if (!existsSync(path.join(options.build, 'dist/index.js')))
  program.error(`${options.build} has no dist/index.js. Run npm run build there.`);

// Exiting stops the servers and removes their files.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(130));
for (const name of Object.keys(process.env)) if (name.startsWith('PG')) Reflect.deleteProperty(process.env, name);

const started = performance.now();
const bin = options.embedded ? undefined : options.bin ? path.resolve(options.bin) : debianBin();
const labs: Lab[] = [];
while (labs.length < Math.min(options.jobs, options.runs)) labs.push(await Lab.open({ build: options.build, bin }));

const [version] = await labs[0]!.sites.source.database.column('SHOW server_version');
console.log(`Seed ${options.seed}, on PostgreSQL ${version!}, with ${bin ? 'its' : 'a stand-in for'} pg_dump.`);
console.log(canLimitFiles ? 'A full disk is a file size limit on the backend.' : 'NOT RUN: full-disk needs prlimit.');

let [struck, broken] = [0, 0];
function onRun(run: Run): void {
  if (run.problem) {
    broken++;
    console.log(`BROKEN: ${describeRun(run)}\n  ${run.problem}\n  Replay with ${replayFlags(run)}`);
  } else if (options.verbose) console.log(describeRun(run));
  if (run.struck && ++struck % 100 === 0) console.log(`${struck} of ${options.runs}`);
}

const report = await runCampaign(labs, { ...options, onRun });
await Promise.all(labs.map((lab) => lab.close()));
printReport(report);
const seconds = Math.round((performance.now() - started) / 1000);
console.log(`${struck} faults struck in ${report.runs.length} runs, and ${broken} broke a promise (${seconds} s).`);
process.exitCode = broken === 0 && report.unrun.size === 0 && struck >= options.runs ? 0 : 1;
