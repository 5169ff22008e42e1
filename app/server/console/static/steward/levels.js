// Privacy levels, and what they promise in plain words.

export const LEVELS = [
  {
    epsilon: 0.5,
    title: "Strict",
    text: "For health and other facts that could do real harm. Only large groups get clear figures.",
  },
  {
    epsilon: 1,
    title: "Balanced",
    text: "For staff records and surveys. A strong promise, with clear figures for large teams.",
  },
  {
    epsilon: 3,
    title: "Relaxed",
    text: "For facts that would do little harm. Figures are nearly three times as sharp.",
  },
];
export const USUAL_EPSILON = 1;

/** A power of ten that is at most one in a million, and far below one over the number of rows. */
export function usualDelta(maxRows) {
  return Number(`1e-${Math.max(6, Math.ceil(Math.log10(maxRows || 1)) + 2)}`);
}

/**
 * How often, at best, the releases let someone pick which of two equally likely rows a person has.
 * Changing a row is a removal and an addition, so the two cases are 2μ apart in each period, and the
 * best test is right with probability Φ(μ √periods). Dong, Roth and Su (2022).
 */
export function bestGuess(budget, periods = 1) {
  return normalBelow(mu(budget) * Math.sqrt(periods));
}

export function promiseInWords(budget, periods) {
  const times = (count) =>
    `${Math.min(100, Math.ceil(100 * bestGuess(budget, count)))} times in 100`;
  const reads = periods ? "one period's figures" : "every figure";
  const life = {
    returning: () =>
      ` For a person who is in all ${periods.max} periods, that rises to ${times(periods.max)}.`,
    new: () => " That holds for life, as long as nobody is in two periods.",
    once: () => " That holds for life.",
  }[periods?.people ?? "once"]();
  return (
    "Suppose someone knows everything about everyone else, and must guess which of two equally likely answers one person gave. " +
    `By tossing a coin they are right 50 times in 100. With ${reads}, they are right at most ${times(1)}.${life}`
  );
}

/** The strictest level that could pay for `share` of this budget, if there is one. */
export function levelFor(share, budget) {
  return LEVELS.find(({ epsilon }) => mu({ ...budget, epsilon }) ** 2 >= share * mu(budget) ** 2);
}

/** The μ of the Gaussian noise that has this ε and δ, rounded up. Balle and Wang (2018). */
function mu({ epsilon, delta }) {
  let [low, high] = [0, 100];
  for (let step = 0; step < 50; step++) {
    const middle = (low + high) / 2;
    const [near, far] = [middle / 2, -middle / 2].map((shift) =>
      normalBelow(shift - epsilon / middle),
    );
    if (near - Math.exp(epsilon) * far < delta) low = middle;
    else high = middle;
  }
  return high;
}

/** Φ, by its series near the centre and by the continued fraction of Mills's ratio in the tails. */
function normalBelow(x) {
  if (x > 0) return 1 - normalBelow(-x);
  const density = Math.exp((-x * x) / 2) / Math.sqrt(2 * Math.PI);
  let sum = 0;
  if (x > -3) {
    for (let [term, n] = [x, 3]; n < 120; n += 2) [sum, term] = [sum + term, (term * x * x) / n];
    return 0.5 + density * sum;
  }
  for (let n = 60; n > 0; n--) sum = n / (sum - x);
  return density / (sum - x);
}
