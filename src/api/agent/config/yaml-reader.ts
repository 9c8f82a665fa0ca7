import { type Document, isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument } from 'yaml';
import { F2Error, printable, refused } from '../../../core/errors.js';

/** Walks a YAML file, and gives every error its place. No error quotes a line, which may hold a password. */
export class YamlReader {
  readonly root: unknown;
  private readonly lines = new LineCounter();
  private readonly document: Document;

  constructor(
    private readonly file: string,
    text: string,
  ) {
    // Every scalar stays a string, so that a table called "no" or "1e3" keeps its name.
    this.document = parseDocument(text, { lineCounter: this.lines, prettyErrors: false, schema: 'failsafe' });
    const [fault] = [...this.document.errors, ...this.document.warnings];
    if (fault) {
      const what = fault.code.toLowerCase().replaceAll('_', ' ');
      throw this.errorAt(
        fault.pos[0],
        `This is not valid YAML (${what}).`,
        'Indent with spaces, and quote values with special characters.',
      );
    }
    this.root = this.document.contents;
  }

  error(node: unknown, problem: string, remedy: string): F2Error {
    return this.errorAt((isNode(node) && node.range?.[0]) || 0, problem, remedy);
  }

  /** Runs a check of a node's value, and adds the place to its refusal. */
  at<T>(node: unknown, check: () => T): T {
    try {
      return check();
    } catch (error) {
      throw error instanceof F2Error && error.code !== 'INVALID_CONFIG'
        ? this.error(node, error.problem, error.remedy)
        : error;
    }
  }

  entries(node: unknown, what: string): { name: string; key: unknown; value: unknown }[] {
    const map = this.resolve(node);
    if (!isMap(map))
      throw this.error(
        node,
        `${what} must be a mapping.`,
        'Write it as "key: value" lines; f2-pg init writes an example.',
      );
    return map.items.map(({ key, value }) => ({ name: this.text(key, 'A key'), key, value: value ?? key }));
  }

  list(node: unknown): unknown[] | undefined {
    const list = this.resolve(node);
    return isSeq(list) ? list.items : undefined;
  }

  text(node: unknown, what: string): string {
    const scalar = this.resolve(node);
    if (isScalar(scalar) && typeof scalar.value === 'string' && scalar.value.trim() !== '') return scalar.value;
    throw this.error(node, `${what} needs a single value.`, 'Give it one, or remove it.');
  }

  private resolve(node: unknown): unknown {
    return isAlias(node) ? node.resolve(this.document) : node;
  }

  private errorAt(offset: number, problem: string, remedy: string): F2Error {
    const { line, col } = this.lines.linePos(offset);
    return refused(
      'INVALID_CONFIG',
      printable(`${this.file}:${Math.max(1, line)}:${Math.max(1, col)}: ${problem}`),
      remedy,
    );
  }
}
