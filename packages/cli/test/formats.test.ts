import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import * as dagCbor from '@ipld/dag-cbor'
import { expect, it } from 'vitest'
import { carOf, encoded, inline } from '../../../testing/dags.js'
import { block } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { shell } from './shell.js'

it('loads the code of other hash functions only when it meets one', async () => {
  const { cwd, path, text } = await shell()
  writeFileSync(join(cwd, 'file'), 'content')
  async function loadsHashes(command) {
    const folder = tempFolder()
    await text(command, { env: { IPFS_PATH: path, NODE_V8_COVERAGE: folder } })
    return readdirSync(folder).some((name) =>
      /hash-functions|hash-wasm|index\.umd/.test(readFileSync(join(folder, name), 'utf8')),
    )
  }
  expect(await loadsHashes('add file')).toBe(false)
  expect(await loadsHashes('add --hash blake3 file')).toBe(true)
})

it.runIf(process.env.CI === 'true')(
  'imports four blocks of 250,000 links each within a heap of 512 MB',
  async () => {
    const { cwd, path, text } = await shell()
    const links = new Array(250_000).fill(inline(block('')).cid)
    const blocks = [0, 1, 2, 3].map((n) => encoded(dagCbor, [n, links]))
    writeFileSync(join(cwd, 'wide.car'), await carOf(blocks, blocks))
    const env = { IPFS_PATH: path, NODE_OPTIONS: '--max-old-space-size=512' }
    expect((await text('dag import wide.car', { env })).match(/success/g)).toHaveLength(4)
  },
  120_000,
)
