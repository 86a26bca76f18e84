import { constants } from 'node:os'
import { setImmediate } from 'node:timers/promises'
import { reportFailure } from './failures.js'
import { exactArguments } from './input.js'
import { Output } from './output.js'
import { run } from './program.js'

const SIGNALS = ['SIGINT', 'SIGTERM'] as const
const stop = new AbortController()

function interrupt(signal: NodeJS.Signals): void {
  // A second one then ends the process at once, which loses nothing either.
  for (const name of SIGNALS) process.off(name, interrupt)
  stop.abort(signal)
}
for (const name of SIGNALS) process.on(name, interrupt)

const output = new Output(stop.signal)
try {
  await run(exactArguments(), output, stop.signal)
} catch (error) {
  output.endProgress()
  await setImmediate()
  const signal: NodeJS.Signals | undefined = stop.signal.reason
  if (signal === undefined) process.exitCode = reportFailure(error, output)
  // An exit would wait for a named pipe to open, and the signal itself does not.
  else if (process.getActiveResourcesInfo().some((kind) => kind.startsWith('FSReq')))
    process.kill(process.pid, signal)
  else process.exit(128 + constants.signals[signal])
}
