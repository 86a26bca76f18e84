const MILLISECONDS = { ns: 1e-6, us: 1e-3, µs: 1e-3, ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }

const SYNTAXES = {
  /** Go's, which IPFS Cluster's clients send: `1h30m`. */
  go: /^(\d+(\.\d+)?(ns|us|µs|ms|s|m|h))+$/,
  /** A setting in a config file: `1.5 s`. */
  config: /^\d+(\.\d+)? ?(ms|s|m|h|d)$/,
  /** A flag of the command: `30d`. */
  flag: /^\d+[smhd]$/,
}

/** Gives milliseconds, or `undefined` for text that is no duration in that syntax. */
export function parseDuration(text: string, syntax: keyof typeof SYNTAXES): number | undefined {
  if (!SYNTAXES[syntax].test(text)) return undefined
  let sum = 0
  for (const [, amount, unit] of text.matchAll(/([\d.]+) ?(\D+)/g))
    sum += Number(amount) * MILLISECONDS[unit as 's']
  return sum
}

/** Whether text begins with a YYYY-MM-DD that the calendar has. `Date` would take 30 February for a day in March. */
export function beginsWithRealDay(text: string): boolean {
  const day = text.slice(0, 10)
  return new Date(day).toJSON()?.startsWith(`${day}T`) ?? false
}
