import { onTestFinished } from 'vitest'
import { tempFolder } from '../../../testing/folders.js'
import { SpyDisk } from '../../../testing/spy-disk.js'
import { FlatfsDatastore } from '../src/index.js'

export { SpyDisk }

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
