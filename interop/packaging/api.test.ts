import { cpSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { API_FOLDER, PUBLIC_PACKAGES, pageOf } from '../../scripts/api/pages.js'
import { PACKAGES } from '../../scripts/project.js'
import { filesIn, PROJECT, tempFolder } from '../../testing/folders.js'
import { thinned } from '../../testing/sweeps.js'
import { typeErrorsIn } from '../../testing/type-check.js'

const committed = (name) => readFileSync(join(PROJECT, API_FOLDER, `${name}.md`), 'utf8')

describe('the report of the public API', () => {
  it('has a page for each package with a public entry or a command, and no other', () => {
    expect(readdirSync(join(PROJECT, API_FOLDER)).sort()).toEqual(
      PUBLIC_PACKAGES.map(({ name }) => `${name}.md`).sort(),
    )
  })

  it.each(thinned(PUBLIC_PACKAGES, 5, 1))('is that of $name as it is built', (pack) => {
    expect(pageOf(pack), 'If the change is meant, and breaks no program, run npm run api').toBe(
      committed(pack.name),
    )
  })

  it.each(PUBLIC_PACKAGES.filter(({ manifest }) => manifest.exports))(
    'has all that $name exports, and no any',
    async (pack) => {
      const page = committed(pack.name)
      const names = Object.keys(await import(pack.manifest.name))
      expect(names.filter((name) => !page.includes(`\n## ${name}\n`))).toEqual([])
      const code = [...page.matchAll(/^```ts\n(.*?)^```/gms)].map(([, block]) => block).join('')
      expect(code.replace(/\/\*\*.*?\*\/|'.*?'/gs, '')).not.toMatch(/\bany\b/)
    },
  )

  it('changes with a type that is not exported itself', () => {
    const { name, folder, manifest } = PACKAGES.find(({ name }) => name === 'datastore-flatfs')
    const copy = tempFolder()
    cpSync(folder, copy, { recursive: true })
    symlinkSync(join(PROJECT, 'node_modules'), join(copy, 'node_modules'))
    const file = join(copy, 'dist/files/file-datastore.d.ts')
    writeFileSync(file, readFileSync(file, 'utf8').replace('readOnly?: boolean', 'readonly?: boolean'))
    expect(pageOf({ folder: copy, manifest })).toBe(
      committed(name).replace('readOnly?: boolean', 'readonly?: boolean'),
    )
  })
})

// The compiler drops what is marked internal, even if another declaration refers to it.
it('the built declarations refer to nothing that they lack', async () => {
  const files = PACKAGES.flatMap(({ folder }) =>
    filesIn(join(folder, 'dist'))
      .filter((path) => path.endsWith('.d.ts'))
      .map((path) => join(folder, 'dist', path)),
  )
  expect(await typeErrorsIn(files[0], PROJECT, ...files.slice(1))).toBe('')
})
