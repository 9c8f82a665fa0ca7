/** Lines for COPY, in buffers of a fair size. */
export function* inChunks<T>(items: Iterable<T>, lineOf: (item: T) => string): Generator<Buffer> {
  let chunk = '';
  for (const item of items) {
    if ((chunk += lineOf(item)).length < 2 ** 18) continue;
    yield Buffer.from(chunk);
    chunk = '';
  }
  if (chunk) yield Buffer.from(chunk);
}
