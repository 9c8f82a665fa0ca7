import { inWorkspace } from './workspace.js';

/** Spans that lie end to end: span `i` runs from `starts[i]` up to `starts[i + 1]`. */
export interface Gathered {
  bytes: Uint8Array;
  starts: Int32Array;
}

/** The spans at the indexes `order`, in that order, each with `more` bytes after its end. */
export function gather(view: DataView, starts: Int32Array, ends: Int32Array, order: Int32Array, more = 0): Gathered {
  const count = order.length;
  const lists = new Int32Array(3 * count + 1);
  const places = lists.subarray(2 * count);
  for (let at = 0; at < count; at++) {
    const start = (lists[at] = starts[order[at]!]!);
    places[at + 1] = places[at]! + (lists[count + at] = ends[order[at]!]! + more - start);
  }
  return inWorkspace((space) => {
    const [from, list, to] = [space.put(view), space.put(lists), space.reserve(places[count]!)];
    space.kernels.copySpans(from, list, list + 4 * count, count, to, list + 8 * count);
    return { bytes: space.take(to, places[count]!), starts: places };
  });
}
