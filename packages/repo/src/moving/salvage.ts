import { LevelDatastore } from '@stowage/datastore-level'
import { Holding, type Site } from '../holding.js'
import { exists } from '../paths.js'

/** Salvages the LevelDBs in the folders of the spec. The next opening finds that, and marks the datastore as doubtful. */
export function salvage(site: Site): Promise<{ backups: string[] }> {
  return Holding.during(site, false, async (holding) => {
    const backups: string[] = []
    for (const { type, path, role } of site.backends.storeFolders((await holding.inspect()).leaves)) {
      if (type !== 'levelds' || (site.backends.hasGiven(role) && !(await exists(path)))) continue
      const salvaged = await LevelDatastore.salvage(path)
      if (salvaged !== undefined) backups.push(salvaged.backup)
    }
    return { backups }
  })
}
