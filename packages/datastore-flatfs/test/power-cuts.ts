import { existsSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import { vi } from 'vitest'
import { all, text } from '../../../testing/data.js'
import { filesIn, flatfsSize, tempFolder } from '../../../testing/folders.js'
import { restore } from '../../../testing/simulated-disk.js'
import * as crashes from '../../../testing/store-crashes.js'
import { FlatfsDatastore } from '../src/index.js'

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

const subject = ({ Store = FlatfsDatastore, ...options }) => ({
  ...options,
  make: (path, options) => new Store(path, options),
  recover: (image, rebooted) => recover(Store, image, rebooted),
  tearsNewValues: true,
})

export const cutEverywhere = (script, options = {}) => crashes.cutEverywhere(script, subject(options))
export const killThenCut = (script, options) => crashes.killThenCut(script, subject(options))
