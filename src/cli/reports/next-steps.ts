// The commands that follow an encrypt, ready to paste. No password, nor a command that prints a secret, is ever in them.
import type { EncryptOptions, ForSeveral } from '../../index.js';
import { withoutPassword } from '../../db/job/without-password.js';
import { indent, shellWord } from '../text.js';

export type HintFlags = ForSeveral<EncryptOptions> & { as?: string };

/** An exported variable that has this value, as the shell would spell it. */
function variableWith(value: string): string | undefined {
  const name = Object.keys(process.env).find(
    (candidate) => /^[A-Za-z]\w*$/.test(candidate) && process.env[candidate] === value,
  );
  return name && `"$${name}"`;
}

export function nextSteps(target: string, names: string[], flags: HintFlags): string[] {
  const notes = new Set<string>();
  const named = (flag: string, value: string | undefined): string =>
    value === undefined ? '' : ` ${flag} ${shellWord(value)}`;
  const connection = (flag: string, value: unknown, variable: string): string => {
    if (typeof value !== 'string') return '';
    const safe = withoutPassword(value);
    const spelled = safe === value ? undefined : variableWith(value);
    if (safe !== value && !spelled)
      notes.add(`The password is left out of ${flag}: set ${variable}, or use ~/.pgpass.`);
    return ` ${flag} ${spelled ?? shellWord(safe)}`;
  };
  const command = (flag: string, text: string | undefined): string => {
    if (text === undefined) return '';
    const [spelled, words] = [variableWith(text), flag.slice(2).split('-')];
    const variable = words.join('_').toUpperCase();
    if (!spelled) notes.add(`Set ${variable} to your ${words.join(' ')}.`);
    return ` ${flag} ${spelled ?? `"$${variable}"`}`;
  };

  const source = connection('--source', flags.source, 'PGPASSWORD');
  const ledger = flags.ledger === false ? ' --no-ledger' : connection('--ledger', flags.ledger, 'PGPASSWORD');
  const common = (owner: string): string =>
    [
      names.map((name) => ` ${shellWord(name)}`).join('') + (flags.allSchemas ? ' --all-schemas' : ''),
      ...[flags.schema ?? []].flat().map((schema) => named('--schema', schema)),
      ...(flags.excludeSchema ?? []).map((pattern) => named('--exclude-schema', pattern)),
      ...(flags.excludeTable ?? []).map((pattern) => named('--exclude-table', pattern)),
      owner + connection('--target', flags.target, 'F2_TARGET_PASSWORD'),
      ledger,
      named('--target-schema', flags.targetSchema) + named('--as', flags.as) + named('--key-file', flags.keyFile),
      command('--key-command', flags.keyCommand),
      command('--password-command', flags.passwordCommand),
      command('--target-password-command', flags.targetPasswordCommand),
    ].join('');
  const provider = connection('--target', flags.target, 'F2_TARGET_PASSWORD').replace('--target', '--db') || source;
  const restores = names.length === 0 && !flags.inPlace;
  if (restores) notes.add('Set EMPTY_DATABASE to the connection string of a new database.');
  const copy =
    names.length === 1 ? `${/\w{1,50}(?=\W*$)/.exec(names[0]!)?.[0].toLowerCase() ?? 'table'}_back` : 'restored';
  // Without --target, the ciphertext is in the source, which a restore does not go to.
  const here = flags.target === undefined ? source.replace('--source', '--target') || ' --target ""' : '';
  const commands = [
    `f2-pg verify${common(source)}${restores ? ' --rehearse' : ''}  # check it`,
    `f2-pg discover ${shellWord(target)}${provider}  # the provider's job`,
    restores
      ? `f2-pg decrypt${common(` --source "$EMPTY_DATABASE"${here}`)} --restore  # get it all back`
      : `f2-pg decrypt${common(source)} ${flags.inPlace ? '--in-place' : `--into ${copy}`}  # get it back`,
  ];
  return ['Next:', ...indent([...commands, ...[...notes].map((note) => `# ${note}`)])];
}
