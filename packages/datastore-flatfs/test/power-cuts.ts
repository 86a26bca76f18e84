import { existsSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import { threadedDisk } from '@stowage/disk/internal'
import { vi } from 'vitest'
import { all, bytes, key, text } from '../../../testing/data.js'
import { filesIn, flatfsSize, tempFolder } from '../../../testing/folders.js'
import { FATES, fingerprint, restore, SimulatedDisk } from '../../../testing/simulated-disk.js'
import { thinned } from '../../../testing/sweeps.js'
import { FlatfsDatastore } from '../src/index.js'

const real = (calls) => threadedDisk.run(calls)
const ANYTHING = Symbol('an unflushed new file')

/** Writes to a store, and keeps for each key the values that a crash may leave: `null` for none. */
class Writer {
  afterKill = new Map()
  afterPowerCut = new Map()
  #version = 0

  constructor(store, durable, onAcknowledged) {
    Object.assign(this, { store, durable, onAcknowledged })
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
    const possible = [value, ...(isNew && !this.durable ? [ANYTHING] : [])]
    this.afterPowerCut.set(path, [...(this.afterPowerCut.get(path) ?? [null]), ...possible])
    return value
  }

  #end(path, value) {
    this.afterKill.set(path, [value])
    if (this.durable) this.afterPowerCut.set(path, [value])
    this.onAcknowledged()
  }
}

/** Opens what a crash has left, and gives the contents with whatever is wrong regardless of them. */
async function recover(Store, image, rebooted) {
  const path = join(restore(image, tempFolder()), 'store')
  // The worst case: nothing about the times gives a stale cache away.
  const [cache, later] = [join(path, 'diskUsage.cache'), Date.now() / 1000 + 60]
  if (existsSync(cache)) utimesSync(cache, later, later)
  // To the store, a clock that has jumped against the uptime is a reboot.
  const { now } = Date
  const clock = vi.spyOn(Date, 'now').mockImplementation(() => now() + (rebooted ? 3_600_000 : 0))
  const store = new Store(path)
  try {
    await store.open()
    const contents = new Map((await all(store.query({}))).map(({ key, value }) => [String(key), text(value)]))
    const faults = filesIn(path).flatMap((file) => (/temp\//.test(file) ? 'a leftover stays' : []))
    const usage = await store.usage?.()
    if (usage && usage.objects !== contents.size) faults.push('the count is wrong')
    if (usage && usage.bytes !== flatfsSize(path)) faults.push('the size is wrong')
    return { contents, faults }
  } catch (error) {
    return { faults: [`it does not open: ${error.message}`] }
  } finally {
    await store.close()
    clock.mockRestore()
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
  { Store = FlatfsDatastore, sync = true, skips, sought, stride = 1, ...settings } = {},
) {
  const disk = new SimulatedDisk(tempFolder(), real, settings)
  const store = new Store(join(disk.root, 'store'), { sync, disk })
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
  const writer = new Writer(store, sync, crash)
  disk.onStep = crash
  await store.open()
  disk.skips = skips ?? disk.skips
  await script(writer, disk)
  await store.close()

  const faults = new Set()
  const disks = [...crashes.values()]
  for (const { image, rebooted, expectations } of sought ? disks : thinned(disks, 8)) {
    if (faults.has(sought)) break
    const recovered = await recover(Store, image, rebooted)
    for (const allowed of expectations) for (const fault of faultsOf(recovered, allowed)) faults.add(fault)
  }
  return { faults: [...faults].sort(), disks: disks.length }
}

/** Kills a script after every step, opens the store again, syncs it, and only then cuts the power. */
export async function killThenCut(script, { sync, skips }) {
  const first = new SimulatedDisk(tempFolder(), real)
  const store = new FlatfsDatastore(join(first.root, 'store'), { sync, disk: first })
  await store.open()
  const forks = []
  first.onStep = () => forks.push(first.fork())
  await script(new Writer(store, sync, () => {}))
  await store.close()

  const faults = new Set()
  for (const fork of skips ? forks : thinned(forks, 8)) {
    const disk = fork(tempFolder())
    disk.skips = skips ?? disk.skips
    const next = new FlatfsDatastore(join(disk.root, 'store'), { sync, disk })
    await next.open()
    const seen = new Map((await all(next.query({}))).map(({ key, value }) => [String(key), [text(value)]]))
    await next.sync()
    const image = disk.image(FATES['nothing kept'])
    await next.close()
    for (const fault of faultsOf(await recover(FlatfsDatastore, image, true), seen)) faults.add(fault)
  }
  return [...faults].sort()
}
