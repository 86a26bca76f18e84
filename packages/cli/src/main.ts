import { constants } from 'node:os'
import { reportFailure } from './failures.js'
import { Output } from './output.js'
import { run } from './program.js'

const stop = new AbortController()
let interruption: number | undefined
for (const name of ['SIGINT', 'SIGTERM'] as const) {
  // Once: a second one ends the process at once, which loses nothing either.
  process.once(name, () => {
    interruption = 128 + constants.signals[name]
    stop.abort()
  })
}

const output = new Output(stop.signal)
try {
  await run(process.argv.slice(2), output, stop.signal)
} catch (error) {
  output.endProgress()
  process.exitCode = interruption ?? reportFailure(error, output)
}
// Output that nobody reads any more would keep the process waiting.
if (interruption !== undefined) process.exit()
