import { readFileSync } from 'node:fs'
import { dirname, join, normalize } from 'node:path'
import { expect, it } from 'vitest'
import { PACKAGES } from '../scripts/project.js'
import { filesIn } from '../testing/folders.js'

/** Each may import only from those before it. */
const PACKAGE_ORDER = `interface-datastore interface-datastore-tests datastore-core disk
  datastore-flatfs datastore-level datastore-dynamodb datastore-s3 datastore-etcd datastore-history datastore-readers
  datastore-pack dag repo unixfs helia http gateway kv-service cluster cli`.split(/\s+/)
const REPO_ORDER = `errors.ts files config lock stores quota pins generation ownership resources
  retention space blocks pinning tags gc verify lifecycle shared moving backup repo.ts index.ts`.split(/\s+/)

/** Every import in a package's source, of types too. */
function importsOf({ folder }) {
  return filesIn(join(folder, 'src')).flatMap((file) =>
    [
      ...readFileSync(join(folder, 'src', file), 'utf8').matchAll(/(?:from |import\(|^import )'([^']+)'/gm),
    ].map(([, specifier]) => ({ file, specifier })),
  )
}

const isBefore = (order, a, b) => order.includes(a) && order.indexOf(a) < order.indexOf(b)

it('has every package in its order', () => {
  expect(PACKAGES.map(({ name }) => name).sort()).toEqual(PACKAGE_ORDER.toSorted())
})

it.each(PACKAGES)(
  '$name imports just the packages of ours that it lists, which all come before it',
  (pack) => {
    const ours = (specifiers) =>
      [...new Set(specifiers.flatMap((text) => /^@stowage\/([^/]+)/.exec(text)?.[1] ?? []))].sort()
    const imported = ours(importsOf(pack).map(({ specifier }) => specifier))
    expect(imported).toEqual(ours(Object.keys(pack.manifest.dependencies ?? {})))
    expect(imported.filter((name) => !isBefore(PACKAGE_ORDER, name, pack.name))).toEqual([])
  },
)

it("repo's folders import each other in one direction", () => {
  const partOf = (path) => path.split('/')[0].replace(/\.js$/, '.ts')
  const imports = importsOf(PACKAGES.find(({ name }) => name === 'repo'))
    .filter(({ specifier }) => specifier.startsWith('.'))
    .map(({ file, specifier }) => [file, normalize(join(dirname(file), specifier))])
  expect(imports.length).toBeGreaterThan(100)
  expect(
    imports.filter(
      ([from, to]) => partOf(from) !== partOf(to) && !isBefore(REPO_ORDER, partOf(to), partOf(from)),
    ),
  ).toEqual([])
})

it('repo is reached only through its public entry', () => {
  expect(Object.keys(PACKAGES.find(({ name }) => name === 'repo').manifest.exports)).toEqual(['.'])
})
