import { columnsOf, type ColumnSet } from '../../../core/fds/column-set.js';

/** How much a name looks like an identifier's. A code or a number is often a plain attribute: a postal code, a phone number. */
export type Marking = 'strong' | 'weak' | 'none';

const MARKERS: [Marking, RegExp][] = [
  ['strong', /^(id|key|sk|fk|pk|uuid|guid)$/],
  ['weak', /^(code|cod|cd|no|nr|num|nbr|number|ref|sku|isbn)$/],
];
/** PostgreSQL folds CustomerId into one word. */
const GLUED_MARKER = /^(\p{L}{3,}?)(uuid|guid|id|key|code|no|nr|num|number)$/u;
const ORDINARY_WORD = /(paid|valid|void|grid|acid|fluid|liquid|solid|humid|rapid|hybrid|turkey|hockey|casino|piano)$/;

/** The words of order_id, OrderID, "Order Id" or orderid. */
function wordsOf(name: string): string[] {
  const words = (name.match(/\p{Lu}+(?!\p{Ll})|\p{Lu}?[\p{Ll}\p{Lo}\p{M}]+|\p{N}+/gu) ?? []).map((word) =>
    word.toLowerCase(),
  );
  const last = words.at(-1) ?? '';
  const glued = ORDINARY_WORD.test(last) ? null : GLUED_MARKER.exec(last);
  return glued ? [...words.slice(0, -1), glued[1]!, glued[2]!] : words;
}

const isNumber = (word: string): boolean => /^\p{N}+$/u.test(word);
const markingOf = (word = ''): Marking => MARKERS.find(([, pattern]) => pattern.test(word))?.[0] ?? 'none';

/** Whether one is short for the other, or its plural: cust and customer, category and categories. */
function areAlike(a: string, b: string): boolean {
  const [short, long] = a.length <= b.length ? [a, b] : [b, a];
  return a === b || (short.length >= 3 && long.startsWith(short.length > 3 ? short.replace(/y$/, '') : short));
}

interface Reading {
  words: string[];
  marking: Marking;
  /** What an identifier identifies: `cust` in o_custkey. Of another column, its whole name. */
  stem: string[];
  /** The first of several words. */
  prefix?: string;
}

function read(words: string[]): Reading {
  const prefix = words.length > 1 ? words[0] : undefined;
  const letters = words.filter((word) => !isNumber(word));
  const atEnd = markingOf(letters.at(-1));
  // id_cliente is an identifier, but key_count and num_items are not.
  const marking = atEnd === 'none' && /^(id|fk|cod)$/.test(prefix ?? '') ? markingOf(prefix) : atEnd;
  if (marking === 'none') return { words, marking, stem: words, prefix };
  const stem = atEnd === 'none' ? letters.slice(1) : letters.slice(0, -1);
  return { words, marking, stem: stem.length > 1 && stem[0]!.length <= 2 ? stem.slice(1) : stem, prefix };
}

/** What the names of a table's columns tell, whatever their habit of case, prefixes and abbreviations. */
export class ColumnNames {
  /** False if no name looks like an identifier's, so that the lack of a marking says nothing. */
  readonly marksIdentifiers: boolean;
  private readonly readings: Reading[];

  constructor(readonly names: string[]) {
    const words = names.map(wordsOf);
    const allShareFirst = words.every((each) => each.length > 1 && each[0] === words[0]![0]);
    this.readings = words.map((each) => read(allShareFirst ? each.slice(1) : each));
    this.marksIdentifiers = this.readings.some(({ marking }) => marking !== 'none');
  }

  marking(column: number): Marking {
    return this.readings[column]!.marking;
  }

  /** Whether it is named as a row's place within something else, like line_no. */
  isOrdinal(column: number): boolean {
    const { stem, marking } = this.readings[column]!;
    return marking !== 'strong' && /^(line|seq|sequence|pos|position|version)$/.test(stem.at(-1) ?? '');
  }

  prefix(column: number): string | undefined {
    return this.readings[column]!.prefix;
  }

  /** As category_name is after category_id, c_name after o_custkey, and customer_city after customer. */
  isNamedAfter(column: number, key: number): boolean {
    const { words, prefix } = this.readings[column]!;
    const { stem, marking, prefix: keyPrefix } = this.readings[key]!;
    const noun = stem.at(-1);
    if (noun === undefined || isNumber(noun)) return false;
    if (marking === 'none') return stem.every((word, at) => areAlike(word, words[at] ?? ''));
    const isInitial = prefix !== undefined && prefix !== keyPrefix && noun.startsWith(prefix);
    return isInitial || words.some((word) => areAlike(word, noun));
  }

  /** Whether `later` has the name of `column` with the key's subject before it, as a join renames a second unit_price. */
  isRenamedCopy(later: number, column: number, key: number): boolean {
    const [long, short] = [this.readings[later]!.words, this.readings[column]!.words];
    const added = long.slice(0, Math.max(0, long.length - short.length));
    const noun = this.readings[key]!.stem.at(-1) ?? '';
    return added.some((word) => areAlike(word, noun)) && long.slice(added.length).join() === short.join();
  }

  /** The prefix that two or more of the columns have, and at least half of them. */
  sharedPrefix(set: ColumnSet): string | undefined {
    const prefixes = columnsOf(set).map((column) => this.prefix(column));
    const enough = Math.max(2, prefixes.length / 2);
    return prefixes.find((one) => one !== undefined && prefixes.filter((other) => other === one).length >= enough);
  }

  /** Words for what a key identifies. */
  subject(key: ColumnSet): string[] {
    return columnsOf(key).flatMap((column) => this.readings[column]!.stem);
  }
}
