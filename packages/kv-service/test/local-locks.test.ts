import { setImmediate as tick } from 'node:timers/promises'
import { PartitionedDatastore } from '@stowage/datastore-core'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import { LevelDatastore } from '@stowage/datastore-level'
import { Key } from '@stowage/interface-datastore'
import { expect, it, onTestFinished, vi } from 'vitest'
import { keysOf, systemError } from '../../../testing/data.js'
import { describeWithEtcd, uniquePrefix, useEtcd } from '../../../testing/etcd.js'
import { tempFolder } from '../../../testing/folders.js'
import { LocalLocks } from '../src/local-locks.js'

const [SHARED, EXCLUSIVE] = [true, false].map((shared) => ({ shared, ttl: 3_600_000 }))
const level = () => new LevelDatastore(tempFolder(), { sync: false })

async function opened(store) {
  const locks = await LocalLocks.in(store, expect.unreachable)
  onTestFinished(() => locks.close())
  return locks
}

const reopened = (locks, store) => locks.close().then(() => opened(store))
const areHeld = (locks, claims) => Promise.all(claims.map((claim) => locks.isHeld(claim)))

const releasedKey = (name) => new Key('/holders').child(Key.fromBinary(Buffer.from(name)))
const putReleased = (store, name, holders) =>
  store.put(releasedKey(name), Buffer.from(JSON.stringify({ name, holders })))

/** Lets `change` alter each batch of a store. */
function onBatch(store, change) {
  const batch = store.batch.bind(store)
  return vi.spyOn(store, 'batch').mockImplementation(() => {
    const made = batch()
    change(made)
    return made
  })
}

it('writes a few hundred bytes for each holder of a shared lock, however many it has', async () => {
  const store = level()
  const locks = await opened(store)
  let bytes = 0
  onBatch(store, (batch) => {
    for (const method of ['put', 'delete']) {
      const original = batch[method].bind(batch)
      batch[method] = (key, ...value) => {
        bytes += String(key).length + (value[0]?.length ?? 0)
        return original(key, ...value)
      }
    }
  })
  const claims = []
  while (claims.length < 500) claims.push(await locks.acquire('a', SHARED))
  await Promise.all(claims.splice(100).map((claim) => locks.release(claim)))
  expect([bytes > 0, bytes < 500 * 300]).toEqual([true, true])
  expect(await areHeld(await reopened(locks, store), claims)).toEqual(Array(100).fill(true))
  expect(await keysOf(store)).toHaveLength(102)
})

it('admits waiters in order of arrival, and those behind one that gives up', async () => {
  const locks = await opened(level())
  const held = new Map()
  const ask = (who, options) =>
    locks.acquire('a', { wait: Infinity, ...options }).then((claim) => held.set(who, claim))
  const holders = () => expect.poll(() => tick().then(() => [...held.keys()]))
  const release = (who) => locks.release(held.get(who)).then(() => held.delete(who))
  const quitter = new AbortController()
  await ask('r1', SHARED)
  const quitting = ask('w1', { ...EXCLUSIVE, signal: quitter.signal })
  const asked = [ask('r2', SHARED), ask('w2', EXCLUSIVE), ask('r3', SHARED), ask('r4', SHARED)]
  await expect(locks.acquire('a', SHARED)).rejects.toMatchObject({ code: 'ERR_LOCK_EXISTS' })
  expect([...held.keys()]).toEqual(['r1'])
  quitter.abort()
  await expect(quitting).rejects.toMatchObject({ code: 'ERR_ABORTED' })
  await holders().toEqual(['r1', 'r2'])
  expect(await locks.isHeld({ ...held.get('r1'), name: 'b' })).toBe(false)
  await release('r1')
  await holders().toEqual(['r2'])
  await release('r2')
  await holders().toEqual(['w2'])
  await release('w2')
  await Promise.all(asked)
  expect([...held.keys()]).toEqual(['r3', 'r4'])
})

it.each([false, true])(
  'brings back no replaced holder after a write that failed (applied: %s)',
  async (isApplied) => {
    const store = level()
    const locks = await opened(store)
    const old = await locks.acquire('a', EXCLUSIVE)
    const failing = onBatch(store, (batch) => {
      const commit = batch.commit.bind(batch)
      batch.commit = async () => {
        if (isApplied) await commit()
        throw systemError('EIO')
      }
    })
    await expect(locks.release(old)).rejects.toThrow('EIO')
    await expect(locks.acquire('a', EXCLUSIVE)).rejects.toThrow('EIO')
    failing.mockRestore()
    const next = await locks.acquire('a', EXCLUSIVE)
    const again = await reopened(locks, store)
    expect(await areHeld(again, [old, next])).toEqual([false, true])
    await again.release(next)
    expect((await again.acquire('a', EXCLUSIVE)).token).toBeGreaterThan(next.token)
  },
)

it('takes over the records of the released versions', async () => {
  const store = level()
  const records = {
    '/token': '12',
    '/holders/ME':
      '{"name":"a","holders":[{"token":7,"shared":true,"ttl":60000},{"token":9,"shared":true,"ttl":60000}]}',
    '/holders/MI': '{"name":"b","holders":[{"token":8,"shared":false,"ttl":60000}]}',
  }
  await store.open()
  for (const [key, value] of Object.entries(records)) await store.put(new Key(key), Buffer.from(value))
  await store.close()
  const claims = [
    { name: 'a', token: 7 },
    { name: 'a', token: 9 },
    { name: 'b', token: 8 },
  ]
  const locks = await opened(store)
  expect(await areHeld(locks, claims)).toEqual([true, true, true])
  await expect(locks.acquire('b', SHARED)).rejects.toMatchObject({ code: 'ERR_LOCK_EXISTS' })
  expect(await locks.acquire('a', SHARED)).toEqual({ name: 'a', token: 13 })
  await locks.release(claims[0])
  expect(await areHeld(await reopened(locks, store), claims)).toEqual([false, true, true])
})

it.each([0, 1])('keeps the released holders if their takeover is cut short at batch %i', async (failing) => {
  const store = level()
  await store.open()
  const record = '{"name":"a","holders":[{"token":7,"shared":false,"ttl":60000}]}'
  await store.put(new Key('/holders/ME'), Buffer.from(record))
  let batches = 0
  const spy = onBatch(store, (batch) => {
    if (batches++ === failing) batch.commit = () => Promise.reject(systemError('EIO'))
  })
  await expect(opened(store)).rejects.toThrow('EIO')
  spy.mockRestore()
  expect(await areHeld(await opened(store), [{ name: 'a', token: 7 }])).toEqual([true])
})

it('keeps the released holders if a batch that is not atomic removes only some of their records', async () => {
  const store = new PartitionedDatastore({ a: level(), b: level() })
  const claims = [
    { name: 'a', token: 7 },
    { name: 'b', token: 8 },
  ]
  await store.open()
  for (const { name, token } of claims) await putReleased(store, name, [{ token, ...EXCLUSIVE }])
  let batches = 0
  const spy = onBatch(store, (batch) => {
    if (batches++ === 1)
      batch.commit = () => store.delete(releasedKey('a')).then(() => Promise.reject(systemError('EIO')))
  })
  await expect(opened(store)).rejects.toThrow('EIO')
  spy.mockRestore()
  expect(await areHeld(await opened(store), claims)).toEqual([true, true])
})

describeWithEtcd('with more holders than one batch of etcd takes', () => {
  const etcd = useEtcd()
  const fresh = () => new EtcdDatastore(etcd.endpoints, { prefix: uniquePrefix() })
  const tokens = Array.from({ length: 4100 }, (_, n) => n + 1)

  it('releases all at once, and goes on granting locks', async () => {
    const store = fresh()
    const locks = await opened(store)
    const claims = []
    while (claims.length < tokens.length)
      claims.push(...(await Promise.all(Array.from({ length: 1025 }, () => locks.acquire('a', SHARED)))))
    await Promise.allSettled(claims.map((claim) => locks.release(claim)))
    const { token } = await locks.acquire('a', EXCLUSIVE)
    expect(await keysOf(store)).toEqual([`/held/${token}`, '/holders/guard', '/token'])
  })

  it('takes them over from a released version, in one lock or in many', async () => {
    const store = fresh()
    const holders = tokens.map((token) => ({ token, ...SHARED }))
    await putReleased(store, 'a', holders)
    const apart = tokens.map((n) => ({ name: `lock ${n}`, token: tokens.length + n }))
    await Promise.all(apart.map(({ name, token }) => putReleased(store, name, [{ token, ...EXCLUSIVE }])))
    const claims = [...tokens.map((token) => ({ name: 'a', token })), ...apart]
    expect(new Set(await areHeld(await opened(store), claims))).toEqual(new Set([true]))
  })
})
