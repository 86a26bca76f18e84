import { LevelDatastore } from '@stowage/datastore-level'
import { exists } from '../files/paths.js'
import { RepoResources, type Site } from '../resources/repo-resources.js'

/** Salvages the LevelDBs in the folders of the spec. The next opening finds that, and marks the datastore as doubtful. */
export function salvage(site: Site): Promise<{ backups: string[] }> {
  return RepoResources.during(site, false, async (resources) => {
    const backups: string[] = []
    for (const { type, path, role } of site.backends.storeFolders((await resources.inspect()).leaves)) {
      if (type !== 'levelds' || (site.backends.hasGiven(role) && !(await exists(path)))) continue
      const salvaged = await LevelDatastore.salvage(path)
      if (salvaged !== undefined) backups.push(salvaged.backup)
    }
    return { backups }
  })
}
