/** Every other one of some cases, from the first for share `1` and from the second for `2`. Without a share, all. */
export function dealt(cases, share) {
  if (!share) return cases
  if (!['1', '2'].includes(share)) throw new Error(`STOWAGE_SHARE is 1 or 2, not ${JSON.stringify(share)}.`)
  return cases.filter((_, n) => (n % 2) + 1 === Number(share))
}

/** This run's part of a long sweep. CI gives one share to each version of Node. */
export const shareOf = (cases) => dealt(cases, process.env.STOWAGE_SHARE)

export const seeds = (count) => [...Array(count).keys()]
