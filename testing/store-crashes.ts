// Crashes a store after every step on a simulated disk. `make(path, options)` gives the store, and
// `recover(image, rebooted)` opens what a crash has left, and gives its `contents` and any `faults` of its own.
import { join } from 'node:path'
import { threadedDisk } from '@stowage/disk/internal'
import { all, bytes, key, text } from './data.js'
import { tempFolder } from './folders.js'
import { FATES, fingerprint, SimulatedDisk } from './simulated-disk.js'
import { thinned } from './sweeps.js'

const real = (calls) => threadedDisk.run(calls)
const ANYTHING = Symbol('an unflushed new file')

/** Writes to a store, and keeps for each key the values that a crash may leave: `null` for none. */
class Writer {
  afterKill = new Map()
  afterPowerCut = new Map()
  #version = 0

  /** With `tearsNewValues`, a key that is new since the last flush may have any value after a power cut. */
  constructor(store, durable, onAcknowledged, tearsNewValues = false) {
    Object.assign(this, { store, durable, onAcknowledged, tearsNewValues })
  }

  async put(path) {
    const value = this.#begin(path)
    await this.store.put(key(path), bytes(value))
    this.#end(path, value)
  }

  async delete(path) {
    this.#begin(path, null)
    await this.store.delete(key(path))
    this.#end(path, null)
  }

  async batch(puts, deletes = []) {
    const batch = this.store.batch()
    const writes = [
      ...puts.map((path) => [path, this.#begin(path)]),
      ...deletes.map((path) => [path, this.#begin(path, null)]),
    ]
    for (const [path, value] of writes)
      value === null ? batch.delete(key(path)) : batch.put(key(path), bytes(value))
    await batch.commit()
    for (const [path, value] of writes) this.#end(path, value)
  }

  /** A value's padding decides how many fit in a group. */
  async putMany(paths, padding = 0) {
    const values = new Map(paths.map((path) => [path, this.#begin(path, undefined, padding)]))
    const pairs = paths.map((path) => ({ key: key(path), value: bytes(values.get(path)) }))
    for await (const done of this.store.putMany(pairs)) this.#end(String(done), values.get(String(done)))
  }

  async sync() {
    await this.store.sync()
    this.afterPowerCut = new Map(this.afterKill)
    this.onAcknowledged()
  }

  async reopen() {
    await this.store.close()
    await this.store.open()
  }

  #begin(path, given, padding = 0) {
    const value =
      given === null ? null : `${path} version ${++this.#version}`.padEnd(padding + this.#version + 30, '.')
    const isNew = value !== null && (this.afterKill.get(path) ?? [null]).includes(null)
    this.afterKill.set(path, [...(this.afterKill.get(path) ?? [null]), value])
    const possible = [value, ...(isNew && !this.durable && this.tearsNewValues ? [ANYTHING] : [])]
    this.afterPowerCut.set(path, [...(this.afterPowerCut.get(path) ?? [null]), ...possible])
    return value
  }

  #end(path, value) {
    this.afterKill.set(path, [value])
    if (this.durable) this.afterPowerCut.set(path, [value])
    this.onAcknowledged()
  }
}

function* faultsOf({ contents, faults }, allowed) {
  yield* faults
  for (const path of contents ? new Set([...contents.keys(), ...allowed.keys()]) : []) {
    const [found, possible] = [contents.get(path) ?? null, allowed.get(path) ?? [null]]
    if (possible.includes(found) || possible.includes(ANYTHING)) continue
    const isWhole = found === null || found.length === 30 + Number(/version (\d+)/.exec(found)?.[1])
    yield isWhole ? 'an acknowledged write is lost' : 'a value is torn'
  }
}

/**
 * Makes a store, runs a script on it and closes it, with a crash of each kind after every step (or every
 * `stride`-th). Gives the kinds of fault that were found, and the number of different disks that the crashes left.
 * A search for one kind of fault, `sought`, tries all the disks in any run, and ends when it has found that.
 */
export async function cutEverywhere(
  script,
  { make, recover, tearsNewValues, sync = true, skips, sought, stride = 1, ...settings },
) {
  const disk = new SimulatedDisk(tempFolder(), real, settings)
  const store = make(join(disk.root, 'store'), { sync, disk })
  const crashes = new Map()
  let steps = 0
  const crash = () => {
    if (steps++ % stride !== 0) return
    const [afterKill, afterPowerCut] = [new Map(writer.afterKill), new Map(writer.afterPowerCut)]
    for (const fate of Object.values(disk.fates)) {
      const [image, rebooted] = [disk.image(fate), fate !== FATES.killed]
      const id = fingerprint(image) + rebooted
      if (!crashes.has(id)) crashes.set(id, { image, rebooted, expectations: [] })
      crashes.get(id).expectations.push(rebooted ? afterPowerCut : afterKill)
    }
  }
  const writer = new Writer(store, sync, crash, tearsNewValues)
  disk.onStep = crash
  await store.open()
  disk.skips = skips ?? disk.skips
  await script(writer, disk)
  await store.close()

  const faults = new Set()
  const disks = [...crashes.values()]
  for (const { image, rebooted, expectations } of sought ? disks : thinned(disks, 8)) {
    if (sought && [...faults].some((fault) => fault.match(sought))) break
    const recovered = await recover(image, rebooted)
    for (const allowed of expectations) for (const fault of faultsOf(recovered, allowed)) faults.add(fault)
  }
  return { faults: [...faults].sort(), disks: disks.length }
}

/** Kills a script after every step, opens the store again, syncs it, and only then cuts the power. */
export async function killThenCut(script, { make, recover, sync, skips }) {
  const first = new SimulatedDisk(tempFolder(), real)
  const store = make(join(first.root, 'store'), { sync, disk: first })
  await store.open()
  const forks = []
  first.onStep = () => forks.push(first.fork())
  await script(new Writer(store, sync, () => {}))
  await store.close()

  const faults = new Set()
  for (const fork of skips ? forks : thinned(forks, 8)) {
    const disk = fork(tempFolder())
    disk.skips = skips ?? disk.skips
    const next = make(join(disk.root, 'store'), { sync, disk })
    await next.open()
    const seen = new Map((await all(next.query({}))).map(({ key, value }) => [String(key), [text(value)]]))
    await next.sync()
    const image = disk.image(FATES['nothing kept'])
    await next.close()
    for (const fault of faultsOf(await recover(image, true), seen)) faults.add(fault)
  }
  return [...faults].sort()
}
