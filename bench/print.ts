import { formatBytes, formatCount } from '../src/core/limits.js';
import type { Measurement } from './measure.js';

/** In Markdown, as the performance page has them. */
export function printTable(title: string, headings: string[], rows: string[][]): void {
  const line = (cells: string[]): string => `| ${cells.join(' | ')} |`;
  console.log(`\n### ${title}\n\n${[headings, headings.map(() => '---'), ...rows].map(line).join('\n')}`);
}

function addedRows({ output }: Measurement): string {
  if (output?.read) return output.read.map(({ rows }) => `${formatCount(rows)} fetched`).join();
  if (output?.inserted !== undefined)
    return `${formatCount(output.inserted)} in, ${formatCount(output.deleted ?? 0)} out`;
  if (!output?.bytes || !output.rows) return '';
  const { added, source } = output.rows;
  return `+${formatCount(added)} (${((100 * added) / source).toFixed(1)}%), ${formatBytes(output.bytes.stored)}`;
}

const figure = (value: number): string => (value < 100 ? value.toFixed(1) : formatCount(Number(value.toPrecision(3))));

export function printMeasurements(title: string, measurements: Map<string, Measurement>, plainSeconds: number): void {
  const rows = Array.from(measurements, ([name, measurement]) => {
    const { seconds, peakMiB, extrapolated, output } = measurement;
    const steps = Object.entries(output?.seconds ?? {}).map(([step, time]) => `${step} ${time.toFixed(1)}`);
    return [
      extrapolated ? `${name} (extrapolated)` : name,
      figure(seconds),
      figure(seconds / plainSeconds),
      peakMiB?.toFixed(0) ?? '',
      String(output?.queries ?? ''),
      addedRows(measurement),
      steps.join(', '),
    ];
  });
  printTable(title, ['', 'seconds', '× copy', 'peak MiB', 'queries', 'rows, size', 'seconds by step'], rows);
}
