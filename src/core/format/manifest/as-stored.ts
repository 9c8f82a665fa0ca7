import { isDeepStrictEqual } from 'node:util';

const asStored = (value: unknown): unknown => JSON.parse(JSON.stringify(value ?? null));

/** Whether two values would be stored alike. JSON drops an undefined field, so it equals a missing one. */
export const isStoredAlike = (a: unknown, b: unknown): boolean => isDeepStrictEqual(asStored(a), asStored(b));
