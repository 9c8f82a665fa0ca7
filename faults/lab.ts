import path from 'node:path';
import { Agent, type Call, type Outcome, required } from './agent.js';
import { READER } from './shop.js';
import { OURS, type Side, SIDES, Site } from './site.js';

export interface Equipment {
  /** A built checkout of f2-pg. */
  build: string;
  /** A folder of PostgreSQL's programs, pg_dump and psql among them. The default is the embedded server. */
  bin?: string;
}

const RUNS_BETWEEN_VACUUMS = 25;

/** Two servers and the agents, for one run at a time. */
export class Lab {
  /** A developer's own PG* and F2_* variables must not steer anything. */
  readonly env: NodeJS.ProcessEnv;
  agent: Agent;
  private nextVictim?: Agent;
  private runs = 0;

  private constructor(
    readonly equipment: Equipment,
    readonly sites: Record<Side, Site>,
  ) {
    this.env = { PATH: [equipment.bin, process.env.PATH].filter(Boolean).join(path.delimiter) };
    this.agent = this.newAgent();
  }

  static async open(equipment: Equipment): Promise<Lab> {
    const source = await Site.start(equipment.bin);
    const target = await Site.start(equipment.bin ?? path.join(source.server.directory, 'install/bin'));
    await source.database.run(`CREATE ROLE ${READER} LOGIN`);
    return new Lab(equipment, { source, target });
  }

  /** An agent to kill, so that the one with the warm compiler lives on. Its successor starts meanwhile. */
  takeVictim(): Agent {
    const victim = this.nextVictim ?? this.newAgent();
    this.nextVictim = this.newAgent();
    return victim;
  }

  /** For checks. New backends would be most of their cost. */
  performPooled(call: Call): Promise<Outcome> {
    const era = this.sites.source.recoveries + this.sites.target.recoveries;
    return this.agent.perform({ ...call, pooling: { name: OURS, era } });
  }

  async untilIdle(): Promise<void> {
    await Promise.all(SIDES.map((side) => this.sites[side].untilIdle()));
  }

  /** No run depends on an earlier one, even on one that hung. It leaves an empty ledger. */
  async reset(): Promise<void> {
    if (!this.agent.isFree) {
      await this.agent.kill();
      this.agent = this.newAgent();
    }
    await this.untilIdle();
    const vacuums = ++this.runs % RUNS_BETWEEN_VACUUMS === 0;
    for (const { database } of Object.values(this.sites)) {
      await database.empty(['f2']);
      if (vacuums) await database.run('VACUUM');
    }
    const owner = this.sites.source.database;
    required('install', await this.agent.perform({ job: 'install', options: { source: owner.url } }));
    const deletions = await owner.column(
      `SELECT format('DELETE FROM f2.%I', tablename) FROM pg_tables WHERE schemaname = 'f2' AND tablename <> '_migrations'`,
    );
    // As a replica, foreign keys do not dictate the order.
    await owner.run(['SET LOCAL session_replication_role = replica', ...deletions].join(';'));
  }

  async close(): Promise<void> {
    await Promise.all([this.agent.kill(), this.nextVictim?.kill()]);
    await this.sites.target.stop();
    await this.sites.source.stop();
  }

  private newAgent(): Agent {
    return new Agent(this.equipment.build, this.env);
  }
}
