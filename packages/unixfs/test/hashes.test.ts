import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { expect, it } from 'vitest'
import { folder, inline, putAll } from '../../../testing/dags.js'
import { all } from '../../../testing/data.js'
import { opened } from './repos.js'

it('a changed directory keeps its hash function, unless that is identity, which it would outgrow', async () => {
  const { fs } = await opened()
  const { cid: file } = await fs.add('content')
  async function grown(cid) {
    const directory = await fs.directory(cid)
    for (const name of 'abcde') await directory.add(name, file)
    return (await directory.save()).multihash.code
  }
  const [{ cid }] = await all(fs.addAll([{ path: 'empty' }], { hash: 'blake3' }))
  expect(await grown(cid)).toBe(0x1e)
  expect(await grown(inline(folder()).cid)).toBe(0x12)
})

it('refuses to list a link of version 0 with a long hash, which would be written in base58', async () => {
  const { repo, fs } = await opened()
  const directory = folder({ cid: CID.createV0(create(0x12, new Uint8Array(1000))) })
  await putAll(repo, [directory])
  await expect(all(fs.ls(directory.cid, { stat: false }))).rejects.toThrow(/has no CID/)
})
