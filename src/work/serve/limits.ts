const MiB = 2 ** 20;

/** docs/serving.md states them. */
export const SERVE_LIMITS = {
  /** The default of --max-connections. */
  connections: 50,
  /** Those that have not logged in yet. */
  strangers: 100,
  loginSeconds: 30,
  loginMessageBytes: 10_000,
  messageBytes: 8 * MiB,
  /** The statements and portals that one client has named, and the bytes of their text. */
  names: 10_000,
  preparedBytes: 32 * MiB,
  /** A plan, or the keys of a join. */
  probeBytes: 64 * MiB,
  providerConnections: 4,
  /** Versions that open transactions still read, beside the latest. */
  earlierCopies: 3,
  /** Decrypted rows are removed after one to two of these without a transaction. */
  idleSeconds: 60,
} as const;
