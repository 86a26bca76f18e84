const MEASURES = {
  rate: { of: ({ count, seconds }) => count / seconds, label: 'rate of', unit: '×' },
  time: { of: ({ seconds }) => seconds, label: 'time of', unit: '×' },
  seconds: { of: ({ seconds }) => seconds, label: 'time', unit: ' s' },
  disk: { of: ({ disk }) => disk, label: 'disk use for each byte of blocks', unit: '×' },
  delay: { of: ({ delay }) => delay, label: 'event-loop delay (p99)', unit: ' ms' },
  wait: { of: ({ wait, seconds }) => (100 * wait) / seconds, label: "a write's longest wait", unit: '%' },
  errors: { of: ({ errors }) => errors, label: 'errors', unit: '' },
  firstLine: {
    of: ({ firstLine, listing }) => (100 * firstLine) / listing,
    label: "wait for a listing's first line",
    unit: '%',
  },
  idleReads: { of: ({ idleReads }) => idleReads, label: 'reads of etcd while idle', unit: '' },
  reads: { of: ({ reads }) => reads, label: 'block reads', unit: '' },
  datastore: { of: ({ datastore }) => datastore, label: 'size of the datastore', unit: ' MB' },
  files: { of: ({ files }) => files, label: 'peak open files', unit: '' },
  store: { of: ({ bytes }) => bytes / 1e9, label: 'size of the store', unit: ' GB' },
  memory: { of: ({ memory }) => memory, label: 'peak memory', unit: ' MiB' },
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

const figure = (value) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 })
const spread = (values) => `${figure(Math.min(...values))} to ${figure(Math.max(...values))}`

/** A ratio is taken within each round, whose samples ran close together, and judged by its median. */
export function judge({ ours, theirs, measure, atLeast, atMost }, samples) {
  const { of, label, unit } = MEASURES[measure]
  const name = theirs === undefined ? `${ours}: ${label}` : `${ours} / ${label} ${theirs}`
  const target = `${atLeast === undefined ? `≤ ${atMost}` : `≥ ${atLeast}`}${unit}`
  if (!samples.has(ours) || (theirs !== undefined && !samples.has(theirs))) {
    return { name, target, verdict: 'not measured' }
  }
  const values = samples
    .get(ours)
    .map((sample, round) => of(sample) / (theirs === undefined ? 1 : of(samples.get(theirs)[round])))
  const value = median(values)
  const met = atLeast === undefined ? value <= atMost : value >= atLeast
  return {
    name,
    target,
    median: figure(value) + unit,
    spread: spread(values),
    verdict: met ? 'met' : 'MISSED',
  }
}

function table(rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => (row[column] ?? '').length)))
  const cell = (text, column) => (column === 0 ? text.padEnd(widths[0]) : text.padStart(widths[column]))
  return rows.map((row) => `  ${row.map((text = '', column) => cell(text, column)).join('   ')}`).join('\n')
}

export function describeCase(samples, verdicts) {
  const contenders = [...samples].map(([name, taken]) => {
    const [rates, times] = [taken.map(MEASURES.rate.of), taken.map(MEASURES.time.of)]
    const delay = taken[0].delay === undefined ? '' : figure(median(taken.map(MEASURES.delay.of)))
    const latencies =
      taken[0].latencies?.map((_, at) => figure(median(taken.map((one) => one.latencies[at])))) ?? []
    return [
      name,
      figure(taken[0].count),
      figure(median(times)),
      figure(median(rates)),
      spread(rates),
      delay,
      ...latencies,
    ]
  })
  const more = [...samples.values()][0]?.[0].latencies ? ['latency p50, ms', 'p99'] : []
  const targets = verdicts.map(({ name, median, spread, target, verdict }) => [
    name,
    median,
    spread,
    target,
    verdict,
  ])
  return [
    table([['', 'items', 'seconds', 'per second', 'spread', 'delay, ms', ...more], ...contenders]),
    table([['', 'median', 'spread', 'target', ''], ...targets]),
  ].join('\n\n')
}
