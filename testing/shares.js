/** Every other case, so that the shares `1` and `2` have each once. An odd `turn` swaps them. Without a share, all. */
export function dealt(cases, share, turn = 0) {
  if (!share) return cases
  if (!['1', '2'].includes(share)) throw new Error(`STOWAGE_SHARE is 1 or 2, not ${JSON.stringify(share)}.`)
  return cases.filter((_, n) => ((n + turn) % 2) + 1 === Number(share))
}

/** This run's part of a long sweep. CI gives one share to each version of Node. */
export const shareOf = (cases, turn) => dealt(cases, process.env.STOWAGE_SHARE, turn)

/** Gives an `it` that deals out a file's tests, and the cases of its tables. Such a file must not use `shareOf` too. */
export function inTurns(test, share = process.env.STOWAGE_SHARE) {
  let turn = 0
  const next = (cases) => {
    const own = dealt(cases, share, turn)
    turn += cases.length
    return own
  }
  const it = (...args) => {
    for (const own of next([args])) test(...own)
  }
  return Object.assign(it, { each: (cases) => test.each(next(cases)) })
}

export const upTo = (count) => [...Array(count).keys()]
