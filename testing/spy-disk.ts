import { threadedDisk } from '@stowage/disk/internal'
import { systemError } from './data.js'
import { inSingleSteps } from './simulated-disk.js'

const SYSCALLS = { writeAt: 'write', flushFile: 'fsync' }

/** The real disk, with a record of its calls and a way to fail some of them. */
export class SpyDisk {
  trips = []
  #faults = []

  get calls() {
    return this.trips.flat()
  }

  /** Fails the next `times` calls that match. Returns the way to lift the fault. */
  fail(code, matches, times = Infinity) {
    const fault = { code, matches, times }
    this.#faults.push(fault)
    return () => {
      fault.times = 0
    }
  }

  run(calls) {
    this.trips.push(calls)
    return inSingleSteps(calls, (steps) => this.#run(steps))
  }

  async #run(calls) {
    const errors = calls.map((call) => {
      const fault = this.#faults.find(({ matches, times }) => times > 0 && matches(call))
      if (fault !== undefined) fault.times--
      return (
        fault &&
        Object.assign(systemError(fault.code), { syscall: SYSCALLS[call.op] ?? call.op, path: call.path })
      )
    })
    // A write that fails leaves a part of its file behind, as on a disk that fills up.
    const torn = calls.filter((call, at) => errors[at] && call.op.startsWith('write'))
    await threadedDisk.run(torn.map((call) => ({ ...call, bytes: call.bytes.subarray(0, 1) })))
    const outcomes = (await threadedDisk.run(calls.filter((_, at) => !errors[at]))).values()
    return errors.map((error) => error ?? outcomes.next().value)
  }
}
