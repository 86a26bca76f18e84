import { exists } from '../files/paths.js'
import { type RepoLocation, RepoResources } from '../resources/repo-resources.js'
import { folderKindOf } from '../stores/store-kinds.js'

/** Salvages the stores of the spec, and those that are given. The next opening finds that, and notes what may be lost. */
export function salvage(location: RepoLocation): Promise<{ backups: string[] }> {
  return RepoResources.during(location, false, async (resources) => {
    const backups: string[] = []
    const done = new Set<string>()
    const salvageAt = async (path: string, type: string, mayLack: boolean): Promise<void> => {
      const damage = folderKindOf(type)?.damage
      if (damage === undefined || done.has(path) || (mayLack && !(await exists(path)))) return
      done.add(path)
      const salvaged = await damage.salvage(path)
      if (salvaged !== undefined) backups.push(salvaged.backup)
    }
    // These come first, since a function that gives a store may open one of them.
    for (const { type, path, role } of location.backends.storeFolders((await resources.inspect()).leaves))
      await salvageAt(path, type, location.backends.hasGiven(role))
    for (const { path, format } of await location.backends.givenFolders()) await salvageAt(path, format, true)
    return { backups }
  })
}
