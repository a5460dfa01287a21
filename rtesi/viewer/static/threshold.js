const BINS = 64;

// The level, from 0 to 1, that best parts values from 0 to 1 into two groups (Otsu, 1979).
export function otsu(values) {
  const counts = new Float64Array(BINS);
  for (const value of values) counts[Math.min(BINS - 1, Math.floor(value * BINS))] += 1;
  const total = counts.reduce((sum, count, bin) => sum + count * bin, 0);
  let below = 0, sumBelow = 0, best = 0, first = 0, last = 0;
  counts.forEach((count, bin) => {
    below += count;
    sumBelow += count * bin;
    const above = values.length - below;
    if (!below || !above) return;
    const spread = below * above * (sumBelow / below - (total - sumBelow) / above) ** 2;
    if (spread > best) [best, first] = [spread, bin];
    if (spread === best) last = bin;
  });
  return ((first + last) / 2 + 1) / BINS;
}
