const UNLIKELY = 0.001;

/** Whether `count` or more of `trials` would seldom come about by chance at this rate, by Chernoff's bound. */
export function isUnlikely(count: number, trials: number, rate: number): boolean {
  if (count <= trials * rate) return false;
  const share = count / trials;
  const rest = share < 1 ? (1 - share) * Math.log((1 - share) / (1 - rate)) : 0;
  return Math.exp(-trials * (share * Math.log(share / rate) + rest)) < UNLIKELY;
}
