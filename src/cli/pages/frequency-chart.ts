import type { Histogram } from '../../index.js';
import { formatCount } from '../../core/limits.js';
import { type Html, markup } from './html.js';

const PLOT = { left: 40, top: 8, width: 200, height: 96 };

const distinctValues = (histogram: Histogram): number => histogram.reduce((sum, { values }) => sum + values, 0);
const short = (power: number): string =>
  power < 3 ? `${10 ** power}` : `${10 ** (power % 3)}${'kMG'.charAt(Math.floor(power / 3) - 1)}`;

/** Frequency against rank, both logarithmic. The charts of one column share their axes. */
export function frequencyChart(histogram: Histogram, kind: 'before' | 'after', sameAxes: Histogram[]): Html {
  const decades = (largest: number): number => Math.max(1, Math.ceil(Math.log10(Math.max(1, largest))));
  const across = decades(Math.max(...sameAxes.map(distinctValues)) + 1);
  const up = decades(Math.max(...sameAxes.map((other) => other.at(-1)?.frequency ?? 1)));
  const bottom = PLOT.top + PLOT.height;
  const x = (rank: number): string => (PLOT.left + (PLOT.width * Math.log10(rank)) / across).toFixed(1);
  // The axis starts a little below 1, so that values that occur once still show.
  const y = (frequency: number): string =>
    (bottom - (PLOT.height * (Math.log10(frequency) + 0.3)) / (up + 0.3)).toFixed(1);

  let rank = 1;
  const steps = histogram.toReversed().map(({ frequency, values }) => `V${y(frequency)}H${x((rank += values))}`);
  const ticks = (count: number): number[] =>
    [...Array(count + 1).keys()].filter((power) => count < 6 || power % 2 === 0);
  const top = histogram.at(-1)?.frequency ?? 0;
  const caption = `${formatCount(distinctValues(histogram))} distinct, top ${formatCount(top)}`;
  return markup`<figure>
<svg viewBox="0 0 256 124" role="img" aria-label="${kind}: ${caption}">
${ticks(up).map((power) => markup`<path class="grid" d="M${PLOT.left} ${y(10 ** power)}h${PLOT.width}"/><text x="${PLOT.left - 5}" y="${y(10 ** power)}" dy="3" text-anchor="end">${short(power)}</text>`)}
${ticks(across).map((power) => markup`<text x="${x(10 ** power)}" y="${bottom + 13}" text-anchor="middle">${short(power)}</text>`)}
<path class="${kind}" d="M${PLOT.left} ${bottom}${steps.join('')}V${bottom}Z"/>
</svg>
<figcaption><b>${kind === 'before' ? 'Before' : 'After'}</b> ${caption}</figcaption>
</figure>`;
}
