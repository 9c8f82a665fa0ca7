import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { codeOf, messageOf, refused } from '../../../core/errors.js';

const TEMPLATE = `# For f2-pg run and f2-pg schedule. Keys are the options' names, and a table's keys override these.
# \${NAME} is an environment variable, which keeps passwords out of this file.

source: \${SOURCE_URL} # without it, the PG* variables
target: \${TARGET_URL} # without it, the source
key-file: ./f2.key # from this file's folder; f2-pg keygen makes one
# key-command: vault kv get -field=key secret/f2-pg
# password-command: gcloud sql generate-login-token # run for each of the owner's connections
# target-password-command: vault kv get -field=password secret/provider
# target-schema: f2_encrypted
# ledger: \${LEDGER_URL} # if the source is read-only

# With "all", no real cell repeats, and a run sends only the rows that changed.
split: all
# A wide table keeps its short FDs exactly, and every other table all of them.
max-lhs: auto
# alpha: 0.2
# max-overhead: 5%
# index-keys: true # for f2-pg query; a lookup shows the provider which rows were fetched together
# near-fds: true # for f2-pg discover --near; it shows the provider how skewed each column is
# revise-fds: 1d # syncs in between store the rows, and leave the FDs for later
# keep: 7d # earlier versions: a duration, a number, or none
# max-delete: 20% # refuse a run that would delete more of a table
# check: true # also read the stored rows on each run, and repair damage

# For f2-pg schedule:
schedule: '0 2 * * *'
timezone: UTC
# retries: 3
# retry-delay: 10s
# metrics-port: 9464 # /healthz, /health and /metrics
# metrics-address: 0.0.0.0 # in a container; the default is 127.0.0.1

tables:
  - table: orders
  # - table: sales.customers
  #   exclude: [notes]
  #   where: country = 'NZ'
  #   schedule: '*/30 * * * *'
  # - schema: public # all its tables in one commit, with the definitions that decrypt --restore needs
  #   exclude-table: ['log_*']
  # - all-schemas: true # the whole database
  #   exclude-schema: ['tmp_*']
  #   exclude-table-data: [sessions] # their definitions, without their rows
  #   rehearse: true # after each run, restore it into a scratch database and compare
`;

/** Writes a commented configuration file, never over an existing one. */
export function initConfig(options: { config?: string } = {}): { config: string } {
  const config = path.resolve(options.config ?? 'f2-pg.yaml');
  try {
    writeFileSync(config, TEMPLATE, { flag: 'wx' });
  } catch (error) {
    if (codeOf(error) === 'EEXIST')
      throw refused('ALREADY_EXISTS', `${config} already exists.`, 'Edit it, or give another --config.');
    throw refused(
      'FILE_UNWRITABLE',
      `Cannot write ${config} (${codeOf(error) ?? messageOf(error)}).`,
      'Give a --config in a folder that you can write to.',
    );
  }
  return { config };
}
