// The kinds of work that a worker does side by side. Each lane is called again and again.
import assert from 'node:assert/strict'
import { buffer } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { unixfs } from '@stowage/unixfs'
import { CID } from 'multiformats/cid'
import {
  bytesAt,
  COUNTERS,
  contentOf,
  countOf,
  FORMAT,
  pathAt,
  pieceOf,
  readCounter,
  readTag,
  readWhole,
  TAGS,
  textOf,
  treesOf,
} from './contents.js'

const PINS_KEPT = 2

/** `record` comes from `openJournal`. A call with a `step` is that step in the life of its `key`. */
export function lanesOf(repo, record, random, worker) {
  let names = 0
  const newName = () => `${worker}.${++names}`
  const oneOf = (list) => list[Math.floor(random() * list.length)]
  const add = async (name, options) =>
    (await unixfs(repo).add(contentOf(name), { ...FORMAT, ...options })).cid
  const withHold = (work) => () => {
    const hold = repo.hold()
    return work(hold).finally(() => hold.release())
  }

  const pinned = []
  async function pin() {
    if (pinned.length > PINS_KEPT) {
      const { name, cid } = pinned.shift()
      assert.equal(await readWhole(repo, cid), name)
      return await record({ call: 'unpin', key: name, step: 2 }, () =>
        repo.pins.rm(cid, { free: random() < 0.5 }),
      )
    }
    const name = newName()
    await record({ call: 'pin', key: name, step: 1 }, async () => pinned.push({ name, cid: await add(name) }))
  }

  async function holdForAWhile(hold) {
    const name = newName()
    const cid = await add(name, { pin: false, hold })
    await sleep(random() * 1500)
    await record({ call: 'read held' }, async () => assert.equal(await readWhole(repo, cid), name))
    if (random() < 0.5) return
    await record({ call: 'pin', key: name, step: 1 }, () => repo.pins.add(cid, { hold }))
    pinned.push({ name, cid })
  }

  const getTag = async (key) =>
    (await record({ call: 'get', key }, async (call) => (call.value = await readTag(repo, key)))).value

  async function readTags(hold) {
    const key = oneOf(TAGS)
    const { value } = await record({ call: 'list', key }, async (call) => {
      call.value = ''
      for await (const { cid } of repo.tags.list({ prefix: key })) call.value = String(cid)
    })
    if (value === '' || (await getTag(key)) !== value) return
    hold.retain(CID.parse(value))
    if ((await getTag(key)) === value) await readWhole(repo, CID.parse(value))
  }

  async function changeTag(hold) {
    const key = oneOf(TAGS)
    const cid = random() < 0.8 ? await add(newName(), { pin: false, hold }) : ''
    const seen = random() < 0.6 ? await getTag(key) : undefined
    if (cid === '' && seen === '') return
    const expected = seen === '' ? null : seen && CID.parse(seen)
    const fields = { call: seen === undefined ? 'put' : 'swap', key, value: String(cid), expected: seen }
    await record(fields, async (call) => {
      try {
        if (cid === '') await repo.tags.delete(key, { expected, free: random() < 0.5 })
        else await repo.tags.set(key, cid, { expected, hold })
        call.swapped = true
      } catch (error) {
        if (error.code === 'ERR_CONFLICT' && seen !== undefined) call.swapped = false
        else if (error.code === 'ERR_NOT_FOUND' && call.call === 'put' && cid === '') call.call = 'get'
        else throw error
      }
    })
  }

  async function count() {
    const key = oneOf(COUNTERS)
    const isListed = random() < 0.2
    const { value: expected } = await record(
      { call: isListed ? 'list' : 'get', key: String(key) },
      async (call) => {
        call.value = isListed ? '' : await readCounter(repo, key)
        for await (const pair of isListed ? repo.datastore.query({ prefix: '/counter' }) : [])
          if (pair.key.equals(key)) call.value = textOf(pair.value)
      },
    )
    const step = countOf(expected) + 1
    await record(
      { call: 'swap', key: String(key), step, expected, value: `${step} ${newName()}` },
      async (call) => {
        const old = expected === '' ? null : Buffer.from(expected)
        call.swapped = await repo.datastore.compareAndSwap(key, old, Buffer.from(call.value))
      },
    )
  }

  /** A move that is applied twice finds no file. After a failure, the lane goes on with a new file. */
  function edit(tree) {
    let last = {}
    return async () => {
      const { file = newName(), step = 1 } = last
      last = {}
      const [before, path] = [pathAt(file, step - 1), pathAt(file, step)]
      const offset = bytesAt(file, step - 1).length
      await record({ call: 'edit', key: file, step }, () =>
        step % 2 === 0
          ? tree.mv(before, path)
          : tree.write(path, pieceOf(file, step), { offset, create: step === 1 }),
      )
      if (random() < 0.3)
        assert.ok((await buffer(tree.cat(path))).equals(bytesAt(file, step)), `${path} is torn`)
      last = { file, step: step + 1 }
    }
  }

  async function collect() {
    await sleep(random() * 1500)
    await record({ call: 'gc' }, async (call) => {
      call.removed = 0
      for await (const _ of repo.gc()) call.removed++
    })
  }

  const withHolds = [holdForAWhile, readTags, changeTag].map(withHold)
  return [pin, count, collect, ...withHolds, ...Object.values(treesOf(repo)).map(edit)]
}
