import fc from 'fast-check';
import { expect, it } from 'vitest';
import { jsonPieces } from '../../src/cli/stream-output.js';

const joined = (value: unknown) => [...jsonPieces(value)].join('');

it('gives the text of JSON.stringify', () => {
  fc.assert(
    fc.property(fc.jsonValue(), (value) => joined(value) === JSON.stringify(value)),
    { seed: 1 },
  );
});

it('takes an iterator for a list, and leaves out what is undefined', () => {
  expect(joined({ none: undefined, inner: { keys: [['a'], []].values() } })).toBe('{"inner":{"keys":[["a"],[]]}}');
});
