import { join } from 'node:path'
import { stored } from '../../../testing/dags.js'
import { all } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { Repo } from '../src/index.js'

export const newFolder = () => join(tempFolder(), 'backup')

/** Opens the repo at a path for some work. */
export async function within(path, work, options) {
  const repo = new Repo(path, options)
  await repo.open()
  try {
    return await work(repo)
  } finally {
    await repo.close()
  }
}

/** All that belongs to the moment of an open repo. */
export async function momentOf(repo) {
  const pairsOf = async (store, query = {}) =>
    (await all(store.query(query)))
      .map(({ key, value }) => `${key} ${Buffer.from(value).toString('hex')}`)
      .sort()
  const isOwn = ({ key }) => !/^\/(stowage\/|datastore_(generation|gaps))/.test(key)
  return {
    pins: await all(repo.pins.ls()),
    tags: await all(repo.tags.list()),
    datastore: await pairsOf(repo.datastore, { filters: [isOwn] }),
    root: await pairsOf(repo.root, { filters: [isOwn] }),
    keys: await pairsOf(repo.keys),
    keystore: (await all(repo.keystore.list())).sort(),
  }
}

/** What a backup has. It rejects if the backup is damaged or in doubt. */
export function restored(path, options) {
  return within(
    path,
    async (repo) => {
      const damage = await all(repo.verify())
      if (damage.length > 0) throw new Error(`The backup is damaged: ${JSON.stringify(damage)}`)
      return { moment: await momentOf(repo), blocks: await stored(repo) }
    },
    options,
  )
}
