// How a manifest, a record or a root is encrypted under the master key. docs/format.md describes each format.
import { createHmac } from 'node:crypto';
import { deflateSync, inflateSync } from 'node:zlib';
import { deriveKey } from '../cipher/run-keys.js';
import { F2Error, refused, tampered } from '../../errors.js';
import { formatBytes, LIMITS } from '../../limits.js';
import { closeEnvelope, openEnvelope } from './envelope.js';
import type { MasterKey } from './master-key.js';

export const FORMAT = 4;
/** A body begins with clear bytes: from format 3 on its table's bound, and from format 4 on the age of its FDs too. */
const [BOUND_BYTES, TIME_BYTES] = [2, 6];
/** The body is padded to a multiple of this, so that its length says little. */
const BODY_GRANULE = 4096;

/** A manifest as the provider holds it. Until it is opened, none of it is trusted. */
export interface SealedManifest {
  format: number;
  runId: string;
  keyId: Buffer;
  wrappedKey: Buffer;
  body: Buffer;
}

export interface Unsealed {
  content: object;
  dataKey: Buffer;
  /** Never for a manifest: the deflated length of an index's directory would show frequent values. */
  isDeflated?: boolean;
}

/** The schema and the name that a manifest is stored under. */
interface Place {
  schema: string;
  name: string;
}

interface Protection {
  wrapping: { key: Buffer; context: string };
  bodyKey(dataKey: Buffer): Buffer;
  bodyContext: string;
}

/** Anyone who has one of the data keys and any wrapping of it can forge these. They are only ever read. */
function formatOne(key: MasterKey, runId: string): Protection {
  return {
    wrapping: { key: key.subkey('wrap'), context: 'data key' },
    bodyKey: (dataKey) => deriveKey(dataKey, 'manifest'),
    bodyContext: `f2-pg manifest 1 ${runId}`,
  };
}

function clearBytesOf(format: number): number {
  return (format >= 3 ? BOUND_BYTES : 0) + (format >= 4 ? TIME_BYTES : 0);
}

/** What a table states in the clear, for a reader with no key. */
export interface ClearFacts {
  maxLhs?: number;
  fdsAsOf?: string;
}

/** Only `unseal` proves them. */
export function clearFacts({ format, body }: Pick<SealedManifest, 'format' | 'body'>): ClearFacts {
  if (format < 3 || body.length < clearBytesOf(format)) return {};
  const time = format >= 4 ? body.readUIntBE(BOUND_BYTES, TIME_BYTES) : 0;
  return { maxLhs: body.readUInt16BE() || undefined, fdsAsOf: time ? new Date(time).toISOString() : undefined };
}

/** What is stored in the clear, and authenticated. */
interface Heading extends ClearFacts {
  runId: string;
}

function laterFormat(key: MasterKey, format: number, heading: Heading, { schema, name }: Place): Protection {
  const { runId, maxLhs = 0, fdsAsOf = '' } = heading;
  const context = JSON.stringify([`f2-pg ${format}`, schema, name, runId]);
  return {
    wrapping: { key: key.subkey('wrap 2'), context },
    bodyKey: (dataKey) => createHmac('sha256', key.subkey('manifest 2')).update(dataKey).digest(),
    bodyContext: format < 3 ? context : format < 4 ? `${context}${maxLhs}` : `${context}${maxLhs} ${fdsAsOf}`,
  };
}

/** Always in the latest format, whatever format the content was read from. */
export function seal(
  { content, dataKey, isDeflated }: Unsealed,
  heading: Heading,
  place: Place,
  key: MasterKey,
): SealedManifest {
  const { runId, maxLhs, fdsAsOf } = heading;
  const json = Buffer.from(JSON.stringify(content));
  const text = isDeflated ? deflateSync(json) : json;
  const padded = Buffer.alloc(BODY_GRANULE * Math.ceil(text.length / BODY_GRANULE), ' ');
  if (padded.length >= LIMITS.manifestBytes) {
    const problem = `The manifest of ${place.name} would pass ${formatBytes(LIMITS.manifestBytes)}.`;
    throw refused('TABLE_TOO_LARGE', problem, 'Encrypt less at a time, or run encrypt in place of sync.');
  }
  text.copy(padded);
  const clear = Buffer.alloc(clearBytesOf(FORMAT));
  clear.writeUInt16BE(maxLhs ?? 0);
  clear.writeUIntBE(fdsAsOf === undefined ? 0 : Date.parse(fdsAsOf), BOUND_BYTES, TIME_BYTES);
  const protection = laterFormat(key, FORMAT, { runId, ...clearFacts({ format: FORMAT, body: clear }) }, place);
  const wrappedKey = closeEnvelope(protection.wrapping.key, dataKey, protection.wrapping.context);
  const body = Buffer.concat([clear, closeEnvelope(protection.bodyKey(dataKey), padded, protection.bodyContext)]);
  return { format: FORMAT, runId, keyId: key.id, wrappedKey, body };
}

function open(sealed: SealedManifest, place: Place, key: MasterKey): { dataKey?: Buffer; text?: Buffer } {
  const { format, runId, wrappedKey, body } = sealed;
  const protection =
    format === 1 ? formatOne(key, runId) : laterFormat(key, format, { runId, ...clearFacts(sealed) }, place);
  const dataKey = openEnvelope(protection.wrapping.key, wrappedKey, protection.wrapping.context);
  const envelope = body.subarray(clearBytesOf(format));
  return { dataKey, text: dataKey && openEnvelope(protection.bodyKey(dataKey), envelope, protection.bodyContext) };
}

/** `label` names the manifest's table in errors. */
export function unseal(sealed: SealedManifest, place: Place, key: MasterKey, label: string): Unsealed {
  // A known format that is labelled as a later one is damage, and calls for no upgrade.
  const readAs = [2, 3, FORMAT].find(
    (format) => sealed.format > FORMAT && open({ ...sealed, format }, place, key).text,
  );
  const { dataKey, text } = open({ ...sealed, format: readAs ?? sealed.format }, place, key);

  if (sealed.format > FORMAT && !text) {
    const problem = `${label} is stored in format ${sealed.format}, and this release reads up to format ${FORMAT}.`;
    throw refused('FORMAT_TOO_NEW', problem, 'Upgrade f2-pg.');
  }
  // Damage to the id leaves a key that unwraps, and damage to the wrapped key leaves an id that matches.
  const idMatches = key.id.equals(sealed.keyId);
  if (!dataKey && !idMatches) {
    const ids = `${sealed.keyId.subarray(0, key.id.length).toString('hex')}, but the key given is ${key.id.toString('hex')}`;
    const remedy =
      "Give the key that encrypted it, or the one that it was rotated to. A key file's first line has its id.";
    throw new F2Error('key', 'KEY_WRONG', `${label} is encrypted under the key ${ids}.`, remedy);
  }
  if (!dataKey || !text || !idMatches || sealed.format > FORMAT) {
    const problem = `The key is right, but the manifest of ${label} was changed, or was written for another name.`;
    throw tampered(problem, 'If you renamed the table or its schema, rename it back.');
  }
  const isDeflated = text.toString('latin1', 0, 1) !== '{';
  return { content: JSON.parse((isDeflated ? inflateSync(text) : text).toString()) as object, dataKey, isDeflated };
}

/** Where the run's id, the key's id, the wrapped key and the body begin. The format is the first byte. */
const [RUN_AT, KEY_ID_AT, WRAPPED_AT, BODY_AT] = [1, 37, 45, 105];

/** As one string of bytes, for the copies that a table's rows and the ledger hold. */
export function packSealed({ format, runId, keyId, wrappedKey, body }: SealedManifest): Buffer {
  return Buffer.concat([Buffer.of(format), Buffer.from(runId), keyId, wrappedKey, body]);
}

export function unpackSealed(bytes: Buffer): SealedManifest {
  return {
    format: bytes[0] ?? 0,
    runId: bytes.toString('latin1', RUN_AT, KEY_ID_AT),
    keyId: bytes.subarray(KEY_ID_AT, WRAPPED_AT),
    wrappedKey: bytes.subarray(WRAPPED_AT, BODY_AT),
    body: bytes.subarray(BODY_AT),
  };
}

export const MOST_PACKED_BYTES = BODY_AT + LIMITS.manifestBytes;
