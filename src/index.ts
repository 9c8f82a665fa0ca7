export { type ErrorKind, EXIT_CODES, F2Error, type Failure } from './errors.js';
export { audit, type AuditOptions } from './jobs/audit.js';
export type { AuditResult, ColumnAudit } from './verify-audit/audit-table.js';
export type { Config, ConfigEntry, GroupConfig, TableConfig } from './agent/config/config.js';
export { initConfig } from './agent/config/init.js';
export { loadConfig } from './agent/config/load.js';
export type { InPlacePlan } from './in-place/admit.js';
export { decrypt, type DecryptOptions } from './jobs/decrypt.js';
export type { DecryptResult, LeftOut, RestoreResult } from './stored-reader/result.js';
export {
  discover,
  discoverLazily,
  type DiscoverOptions,
  type DiscoverResult,
  type LazyDiscoverResult,
  type Normalization,
} from './jobs/discover.js';
export type { SuggestedForeignKey, SuggestedRelation } from './normal-forms/suggest/migration.js';
export type { Suggestion } from './normal-forms/suggest/suggest.js';
export { encrypt, type EncryptOptions, type EncryptResult } from './jobs/encrypt.js';
export { install, installExtension, type InstallExtensionOptions, type InstallResult } from './jobs/install.js';
export { keygen, type KeygenOptions, type KeygenResult } from './jobs/keygen.js';
export { link, type LinkOptions, type LinkResult } from './jobs/link.js';
export type {
  EngineOptions,
  ForSeveral,
  IndexOptions,
  JobOptions,
  JobReport,
  KeyOptions,
  OneOrSeveral,
  ProgressEvent,
  SchemeOptions,
  SelectionOptions,
  SeveralResults,
  SeveralTables,
  SeveralVerdicts,
  Step,
  TableOptions,
} from './runtime/options.js';
export { plan, type PlanOptions, type PlanResult } from './jobs/plan.js';
export { prune, type PruneOptions } from './jobs/prune.js';
export { query, type QueryOptions, type QueryResult } from './jobs/query.js';
export type { TableRead } from './stored-query/run-query.js';
export { rotateKey, type RotateKeyOptions, type RotateKeyResult } from './jobs/rotate-key.js';
export { run, type RunOptions, type RunResult, type TableOutcome } from './agent/run.js';
export { type LogEntry, schedule, type ScheduleOptions } from './agent/schedule.js';
export { status, type StatusOptions, type StatusResult, type TableStatus } from './agent/status.js';
export type { Claims, ClaimsCheck } from './verify-audit/claims.js';
export type { FunctionalDependency } from './profile/name-dependencies.js';
export type { Review } from './verify-audit/review.js';
export type { FullReason } from './publish/bring-up-to-date.js';
export type { SchemaOptions } from './publish/request.js';
export { sync, type SyncOptions, type SyncResult } from './jobs/sync.js';
export type { Check, VerifyResult } from './verify-audit/verify-table.js';
export type { Differences } from './definition/database/compare.js';
export type { LastRehearsal } from './ledger/rehearsals.js';
export type { Rehearsal } from './rebuild/rehearsal/rehearse.js';
export { type RehearsalOptions, type SeveralVerified, verify, type VerifyOptions } from './jobs/verify.js';
export type { Database, Pool } from './postgres/database.js';
export type { Histogram } from './attack/frequency-game.js';
export type { AddedCounts } from './scheme/plan.js';
