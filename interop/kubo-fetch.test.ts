import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fetchDag, repairRepo } from '@stowage/gateway'
import { unixfs } from '@stowage/unixfs'
import { expect, it } from 'vitest'
import { onDisk } from '../packages/gateway/test/fetch-aids.js'
import { cbor, hashesOf, putAll, stored } from '../testing/dags.js'
import { all, bytes, errorOf } from '../testing/data.js'
import { upTo } from '../testing/sweeps.js'
import { describeWithKubo, Kubo } from './kubo.js'

/** A sharded directory, a file of many chunks and one with identity CIDs, beneath a dag-cbor root. */
async function fill(repo) {
  const files = upTo(300).map((n) => ({ path: `top/many/é ${n}`, content: `file ${n}`.padEnd(100) }))
  const large = Uint8Array.from({ length: 300_000 }, (_, n) => (n * n) >> 9)
  const entries = [...files, { path: 'top/large', content: large }, { path: 'top/tiny/a', content: 'a' }]
  const options = { shardThreshold: 1000, chunker: 'size-4096', inline: true, pin: false }
  const top = (await all(unixfs(repo).addAll(entries, options))).at(-1)
  const root = cbor(top)
  await putAll(repo, [root])
  return { root: root.cid, top: top.cid }
}

/** The URL of Kubo's gateway on a repo. */
async function servedByKubo(repo) {
  await repo.config.set('Gateway.NoFetch', true)
  await repo.close()
  await new Kubo(repo.path).daemon()
  return readFileSync(join(repo.path, 'gateway'), 'utf8').trim()
}

describeWithKubo("Kubo's gateway", () => {
  it('gives a DAG in two requests, the part under a path, and the blocks for a repair', async () => {
    const [origin, repo, other] = [await onDisk(), await onDisk(), await onDisk({ blocks: 'pack' })]
    const { root, top } = await fill(origin)
    const whole = await stored(origin)
    const [from, asked] = [[await servedByKubo(origin)], []]
    await fetchDag(repo, root, { from, fetch: (url, init) => asked.push(url) && fetch(url, init) })
    expect([await stored(repo), asked.length]).toEqual([whole, 2])

    const path = `${root}/deep/list/0/many/é 7`
    expect((await fetchDag(other, path, { from })).blocks).toBeLessThan(6)
    expect(await all(unixfs(other).cat(path))).toEqual([bytes('file 7'.padEnd(100))])

    const cids = await all(repo.blocks.list())
    await all(repo.blocks.deleteMany([top, ...cids.filter((_, at) => at % 3 === 0)], { force: true }))
    await putAll(
      repo,
      cids.slice(0, 5).map((cid) => ({ cid, bytes: bytes('spoilt') })),
    )
    expect((await repairRepo(repo, { from })).damage).toEqual([])
    await repo.close()
    expect(await new Kubo(repo.path).text('pin', 'verify', '--verbose')).toBe(`${root} ok`)
  })

  it('gives all that it has of a DAG with gaps, and a second one with the other half gives the rest', async () => {
    const [a, b, repo] = [await onDisk(), await onDisk(), await onDisk()]
    const [{ root }] = [await fill(a), await fill(b)]
    const cids = (await all(a.blocks.list())).sort()
    const half = (side) => cids.filter((_, at) => at % 2 === side)
    const isRoot = (cid) => hashesOf([cid])[0] === hashesOf([root])[0]
    await all(a.blocks.deleteMany(half(0).filter((cid) => !isRoot(cid))))
    await all(b.blocks.deleteMany(half(1)))
    const from = [await servedByKubo(a), await servedByKubo(b)]
    const error = await errorOf(fetchDag(repo, root, { from: from.slice(0, 1) }))
    expect(error).toMatchObject({
      code: 'ERR_FETCH_FAILED',
      message: expect.stringMatching(/broke off a CAR.*no such block/),
    })
    await fetchDag(repo, root, { from })
    expect(await stored(repo)).toEqual(hashesOf(cids))
  })
})
