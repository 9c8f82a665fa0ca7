import { indexesByKey, IntList, listAt, type Lists } from '../rows/int-list.js';

/** Nodes in one array, where each colour is a range. */
class Colouring {
  /** By node. */
  readonly colours: Int32Array;
  /** The colours that the others have yet to be split by. */
  private readonly waiting = new IntList();
  private readonly nodes: Int32Array;
  private readonly places: Int32Array;
  /** By node: its neighbours in the colour that is being split by. */
  private readonly counts: Int32Array;
  /** By colour. The last `touched` nodes of its range have such neighbours. */
  private readonly starts = new IntList();
  private readonly ends = new IntList();
  private readonly touched = new IntList();

  constructor(
    private readonly neighbours: Lists,
    labels: Int32Array,
  ) {
    const labelCount = labels.reduce((count, label) => Math.max(count, label + 1), 0);
    const { starts, items } = indexesByKey(labels, labelCount);
    const byNode = (): Int32Array => new Int32Array(labels.length);
    [this.nodes, this.colours, this.places, this.counts] = [items, byNode(), byNode(), byNode()];
    items.forEach((node, place) => (this.places[node] = place));
    for (let label = 0; label < labelCount; label++)
      if (starts[label]! < starts[label + 1]!) this.addColour(starts[label]!, starts[label + 1]!);
  }

  refine(): void {
    const { waiting, counts } = this;
    const [reached, colours] = [new IntList(), new IntList()];
    while (waiting.length > 0) {
      reached.length = colours.length = 0;
      this.countNeighbours(waiting.items[--waiting.length]!, reached);
      for (let at = 0; at < reached.length; at++) this.moveToEnd(reached.items[at]!, colours);
      for (let at = 0; at < colours.length; at++) this.split(colours.items[at]!);
      for (let at = 0; at < reached.length; at++) counts[reached.items[at]!] = 0;
    }
  }

  private addColour(start: number, end: number): void {
    const colour = this.starts.length;
    this.starts.push(start);
    this.ends.push(end);
    this.touched.push(0);
    this.waiting.push(colour);
    for (let place = start; place < end; place++) this.colours[this.nodes[place]!] = colour;
  }

  private countNeighbours(colour: number, reached: IntList): void {
    for (let place = this.starts.items[colour]!; place < this.ends.items[colour]!; place++)
      for (const other of listAt(this.neighbours, this.nodes[place]!))
        if (this.counts[other]!++ === 0) reached.push(other);
  }

  private moveToEnd(node: number, touchedColours: IntList): void {
    const { nodes, places } = this;
    const colour = this.colours[node]!;
    if (this.touched.items[colour] === 0) touchedColours.push(colour);
    const [from, to] = [places[node]!, this.ends.items[colour]! - ++this.touched.items[colour]!];
    places[(nodes[from] = nodes[to]!)] = from;
    places[(nodes[to] = node)] = to;
  }

  /**
   * Splits a colour by its nodes' counts. The largest part keeps the colour, and waits only if the whole did: a node's
   * count in it follows from those in the whole and in the other parts.
   */
  private split(colour: number): void {
    const { nodes, places, counts } = this;
    const [start, end] = [this.starts.items[colour]!, this.ends.items[colour]!];
    const firstTouched = end - this.touched.items[colour]!;
    this.touched.items[colour] = 0;
    nodes.subarray(firstTouched, end).sort((a, b) => counts[a]! - counts[b]!);
    const bounds = [start];
    for (let place = firstTouched; place < end; place++) {
      places[nodes[place]!] = place;
      if (place > start && counts[nodes[place]!] !== counts[nodes[place - 1]!]) bounds.push(place);
    }
    const sizes = bounds.map((bound, part) => (bounds[part + 1] ?? end) - bound);
    const largest = sizes.reduce((best, size, part) => (size > sizes[best]! ? part : best), 0);
    bounds.forEach((bound, part) => {
      if (part === largest) [this.starts.items[colour], this.ends.items[colour]] = [bound, bound + sizes[part]!];
      else this.addColour(bound, bound + sizes[part]!);
    });
  }
}

/**
 * Colour refinement: by node, a number that two nodes share if they have the same label, and the same number of
 * neighbours of each colour. The colours count from 0, and are as few as can be.
 *
 * Recolouring all nodes in rounds would take a round for each link of a chain. Here, as in Hopcroft's algorithm, a
 * node's edges are gone through again only when its colour has at least halved, so at most log n times.
 */
export function refineColours(neighbours: Lists, labels: Int32Array): Int32Array {
  const colouring = new Colouring(neighbours, labels);
  colouring.refine();
  return colouring.colours;
}
