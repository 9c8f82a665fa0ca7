export { type ErrorKind, EXIT_CODES, F2Error, type Failure } from './core/errors.js';
export { audit, type AuditOptions } from './api/commands/audit.js';
export type { AuditResult, ColumnAudit } from './work/check/audit-table.js';
export type { Config, ConfigEntry, GroupConfig, TableConfig } from './api/agent/config/config.js';
export { initConfig } from './api/agent/config/init.js';
export { loadConfig } from './api/agent/config/load.js';
export type { InPlacePlan } from './work/in-place/admit.js';
export { decrypt, type DecryptOptions } from './api/commands/decrypt.js';
export type { DecryptResult, LeftOut, RestoreResult } from './work/read/result.js';
export {
  discover,
  discoverLazily,
  type DiscoverOptions,
  type DiscoverResult,
  type LazyDiscoverResult,
  type Normalization,
} from './api/commands/discover.js';
export type { SuggestedForeignKey, SuggestedRelation } from './work/discover/suggest/migration.js';
export type { Suggestion } from './work/discover/suggest/suggest.js';
export { encrypt, type EncryptOptions, type EncryptResult } from './api/commands/encrypt.js';
export { install, installExtension, type InstallExtensionOptions, type InstallResult } from './api/commands/install.js';
export { keygen, type KeygenOptions, type KeygenResult } from './api/commands/keygen.js';
export { link, type LinkOptions, type LinkResult } from './api/commands/link.js';
export type {
  AsOfOptions,
  EngineOptions,
  ForSeveral,
  IndexOptions,
  JobOptions,
  JobReport,
  KeepOptions,
  KeyOptions,
  OneOrSeveral,
  PasswordOptions,
  ProgressEvent,
  SchemeOptions,
  SelectionOptions,
  SeveralResults,
  SeveralTables,
  SeveralVerdicts,
  Step,
  TableOptions,
} from './db/job/options.js';
export { plan, type PlanOptions, type PlanResult } from './api/commands/plan.js';
export { prune, type PruneOptions } from './api/commands/prune.js';
export { query, type QueryOptions, type QueryResult } from './api/commands/query.js';
export { serve, type ServeOptions, type Server } from './api/commands/serve.js';
export type { TableRead } from './work/query/run-query.js';
export { rotateKey, type RotateKeyOptions, type RotateKeyResult } from './api/commands/rotate-key.js';
export { run, type RunOptions, type RunResult, type TableOutcome } from './api/agent/run.js';
export { type LogEntry, schedule, type ScheduleOptions } from './api/agent/schedule.js';
export { status, type StatusOptions, type StatusResult, type TableStatus } from './api/agent/status.js';
export type { Claims, ClaimsCheck } from './work/check/claims.js';
export type { FunctionalDependency } from './core/fds/name-dependencies.js';
export type { Review } from './work/check/review.js';
export type { FullReason } from './work/write/bring-up-to-date.js';
export type { SchemaOptions } from './work/write/request.js';
export { sync, type SyncOptions, type SyncResult } from './api/commands/sync.js';
export type { Check, VerifyResult } from './work/check/verify-table.js';
export type { Differences } from './db/ddl/database/compare.js';
export type { LastRehearsal } from './db/ledger/rehearsals.js';
export type { Rehearsal } from './work/restore/rehearsal/rehearse.js';
export { type RehearsalOptions, type SeveralVerified, verify, type VerifyOptions } from './api/commands/verify.js';
export type { Database, Pool } from './db/postgres/database.js';
export type { Histogram } from './core/attack/frequency-game.js';
export type { AddedCounts } from './core/scheme/plan.js';
export { forget, type ForgetOptions, type ForgetResult } from './api/commands/forget.js';
export { type StoredVersion, versions, type VersionsOptions, type VersionsResult } from './api/commands/versions.js';
export type { StatusProblem } from './api/agent/judge-status.js';
export { clean, cleanLazily, type CleanOptions, type CleanResult, type LazyCleanResult } from './api/commands/clean.js';
export type { CheckedRule, Suspect } from './work/clean/result.js';
export type { NearClaims } from './work/clean/near-claims.js';
export type { NearFd } from './work/discover/near-fds.js';
