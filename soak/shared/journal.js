// Each worker notes a call before it makes it and after it has ended, so a kill loses neither.
import { openSync, readdirSync, readFileSync, writeSync } from 'node:fs'
import { join } from 'node:path'

/** Microseconds, on a clock that all processes of a machine have in common. */
export const now = () => Number(process.hrtime.bigint() / 1000n)

/** Gives the function that runs and notes a call. `work` may add what it learns to the call, which is the result. */
export function openJournal(path) {
  const journal = openSync(path, 'w')
  let lastId = 0
  return async (fields, work) => {
    const call = { ...fields, id: ++lastId, client: process.pid, start: now() }
    const note = () => writeSync(journal, `${JSON.stringify(call)}\n`)
    note()
    try {
      await work(call)
      call.end = now()
      return call
    } catch (error) {
      call.error = { code: error.code, message: error.message, time: now() }
      throw error
    } finally {
      note()
    }
  }
}

/** The calls of all workers. Only those that were acknowledged have an `end`. */
export function readJournals(folder) {
  return readdirSync(folder).flatMap((name) => {
    // The last line is empty, or was cut short by a kill.
    const lines = readFileSync(join(folder, name), 'utf8').split('\n').slice(0, -1)
    return [...new Map(lines.map((line) => JSON.parse(line)).map((call) => [call.id, call])).values()]
  })
}

/** Any other error claims that nothing was changed. If `free` fails, the pin or the tag is gone. */
export const mayHaveApplied = ({ error }) =>
  error === undefined ||
  error.code === 'ERR_UNKNOWN_OUTCOME' ||
  error.message.startsWith('No block was removed')
