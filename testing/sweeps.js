/**
 * The cases of a long sweep that this run takes. Under `CI=true` it takes all of them. Otherwise it takes one in
 * every `step`, from the index `start` on, so that `npm test` stays short.
 */
export function thinned(cases, step, start = 0) {
  if (process.env.CI === 'true') return cases
  return cases.filter((_, index) => index % step === start % step)
}

export const upTo = (count) => [...Array(count).keys()]
