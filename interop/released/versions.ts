import { cpSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe } from 'vitest'
import { tempFolder } from '../../testing/folders.js'

const DATA = join(import.meta.dirname, 'data')

/** A suite for each version's folder. Its tests open only copies. */
export function describeVersions(body, { except = undefined } = {}) {
  const versions = readdirSync(DATA).filter((version) => version !== except)
  describe.each(versions)('the data that version %s wrote', (version) => {
    function copyOf(name) {
      const copy = tempFolder()
      cpSync(join(DATA, version, name), copy, { recursive: true })
      return copy
    }

    async function opened(Owner, name) {
      const owner = new Owner(copyOf(name))
      await owner.open()
      return owner
    }

    body({ version, copyOf, opened, read: (name) => readFileSync(join(DATA, version, name), 'utf8') })
  })
}
