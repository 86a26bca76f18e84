import { threadedDisk } from '@stowage/disk/internal'
import { onTestFinished } from 'vitest'
import { systemError } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { inSingleSteps } from '../../../testing/simulated-disk.js'
import { FlatfsDatastore } from '../src/index.js'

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
      return fault && Object.assign(systemError(fault.code), { syscall: call.op })
    })
    // A write that fails leaves a part of its file behind, as on a disk that fills up.
    const torn = calls.filter((call, at) => errors[at] && call.op === 'write')
    await threadedDisk.run(torn.map((call) => ({ ...call, bytes: call.bytes.subarray(0, 1) })))
    const outcomes = (await threadedDisk.run(calls.filter((_, at) => !errors[at]))).values()
    return errors.map((error) => error ?? outcomes.next().value)
  }
}

/** An open store on a spied disk, closed when the test ends. */
export async function opened(options = {}, path = tempFolder(), Store = FlatfsDatastore) {
  const disk = options.disk ?? new SpyDisk()
  const store = new Store(path, { ...options, disk })
  onTestFinished(() => store.close())
  await store.open()
  return { store, disk, path }
}

export const paths = (count) =>
  Array.from({ length: count }, (_, n) => `/K${(n * 7919).toString(36).toUpperCase()}X`)
