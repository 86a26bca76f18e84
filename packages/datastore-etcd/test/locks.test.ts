import { setTimeout as sleep } from 'node:timers/promises'
import { NamespaceDatastore } from '@stowage/datastore-core'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { expect, it, onTestFinished } from 'vitest'
import { all, bytes, errorOf, fill, key, keysOf, text } from '../../../testing/data.js'
import { describeWithEtcd, relayTo, uniquePrefix, useEtcd } from '../../../testing/etcd.js'
import { startScript } from '../../../testing/processes.js'
import { EtcdDatastore } from '../src/index.js'

const TAKEN = { code: 'ERR_LOCK_EXISTS' }
const STALE = { code: 'ERR_STALE_TOKEN' }

describeWithEtcd('named locks', () => {
  const etcd = useEtcd()

  function fresh(prefix = uniquePrefix(), endpoints = etcd.endpoints) {
    const store = new EtcdDatastore(endpoints, { prefix })
    onTestFinished(() => store.close())
    const inLine = (count) =>
      expect
        .poll(
          async () => (await etcd.ctl('get', '--prefix', '--keys-only', `${prefix}#`)).split('#').length - 1,
        )
        .toBe(count)
    return { store, locks: store.locks, prefix, inLine }
  }

  it('lets one client in at a time, with rising tokens', async () => {
    const prefix = uniquePrefix()
    const tokens = []
    const work = async ({ store, locks }) => {
      for (let round = 0; round < 5; round++) {
        await using lock = await locks.acquire('a', { wait: Infinity })
        tokens.push(lock.token)
        const count = (await keysOf(store)).length
        await fill(store, `/${count}`)
      }
    }
    await Promise.all(Array.from({ length: 4 }, () => work(fresh(prefix))))
    expect(await keysOf(fresh(prefix).store)).toHaveLength(20)
    expect(tokens).toEqual([...new Set(tokens)].sort((a, b) => a - b))
  })

  it('shares a lock among readers, and lets no later one pass a writer that waits', async () => {
    const { locks, inLine } = fresh()
    const readers = [await locks.acquire('a', { shared: true }), await locks.acquire('a', { shared: true })]
    expect(await errorOf(locks.acquire('a'))).toMatchObject(TAKEN)
    const writer = locks.acquire('a', { wait: 30_000 })
    await inLine(3)
    expect(await errorOf(locks.acquire('a', { shared: true, wait: 100 }))).toMatchObject(TAKEN)
    await readers[1].release()
    expect(await Promise.race([writer, sleep(200, 'waiting')])).toBe('waiting')
    await readers[0].release()
    await (await writer).release()
    await inLine(0)
  })

  it('honours and writes the released keys, so that two versions keep each other out', async () => {
    const { locks, prefix } = fresh()
    const line = `${prefix}#locks/a%2F%C3%A9/`
    await etcd.ctl('put', `${line}1`, 'shared')
    expect(await errorOf(locks.acquire('a/é'))).toMatchObject(TAKEN)
    await (await locks.acquire('a/é', { shared: true })).release()
    await etcd.ctl('del', `${line}1`)

    await using lock = await locks.acquire('a/é')
    const fields = await etcd.ctl('get', '--prefix', prefix, '--write-out=fields')
    const field = (name) => new RegExp(`^"${name}" : "?(.*?)"?$`, 'm').exec(fields)[1]
    expect(['Count', 'Key', 'Value', 'CreateRevision'].map(field)).toEqual([
      '1',
      line + field('Lease'),
      'exclusive',
      String(lock.token),
    ])
  })

  it('keeps names apart, and refuses bad terms', async () => {
    const { locks } = fresh()
    for (const name of ['a', 'a/b', 'a%2Fb', 'a0', 'é']) onTestFinished((await locks.acquire(name)).release)
    for (const args of [[''], ['a\n'], [7], ['b', { ttl: 10 }], ['b', { wait: -1 }], ['b', { timeout: 1 }]])
      expect(await errorOf(locks.acquire(...args))).toMatchObject({ code: 'ERR_INVALID_PARAMETERS' })
    await expect(locks.acquire(key('/a'))).rejects.toThrow('not a Key')
  })

  it('leaves the line on an abort, and gives a waiter no token that writes', async () => {
    const { store, locks, inLine } = fresh()
    await using held = await locks.acquire('a')
    const stop = new AbortController()
    const waiting = errorOf(locks.acquire('a', { wait: Infinity, signal: stop.signal }))
    await inLine(2)
    const guessed = {
      name: 'a',
      token: Number((await etcd.members[0].post('maintenance/status')).header.revision),
    }
    expect([await locks.isHeld(held), await locks.isHeld(guessed)]).toEqual([true, false])
    expect(await errorOf(fill(store.fencedBy(guessed), '/a'))).toMatchObject(STALE)
    stop.abort()
    expect(await waiting).toMatchObject({ code: 'ERR_ABORTED' })
    await inLine(1)
  })

  it('outlives its lease while it is renewed, and not otherwise', async () => {
    const { locks } = fresh()
    await using renewed = await locks.acquire('renewed', { ttl: 2000 })
    const { name, token } = await locks.acquire('left', { ttl: 2000, autoRenew: false })
    await locks.renew({ name, token })
    await using next = await locks.acquire('left', { wait: 30_000 })
    expect(await errorOf(locks.renew({ name, token }))).toMatchObject(STALE)
    await locks.release({ name, token })
    expect([await locks.isHeld(next), await locks.isHeld(renewed), renewed.signal.aborted]).toEqual([
      true,
      true,
      false,
    ])
  })

  it('refuses every kind of write behind a lock that has been released', async () => {
    const { store, locks } = fresh()
    const lock = await locks.acquire('a')
    const fenced = store.fencedBy(lock)
    await fenced.put(key('/a'), bytes('1'))
    expect(await fenced.compareAndSwap(key('/a'), null, bytes('2'))).toBe(false)
    expect(() => fenced.fencedBy(lock)).toThrow(/one fence/)
    await lock.release()
    const transaction = fenced.transaction()
    transaction.delete(key('/a'))
    for (const write of [
      () => fenced.put(key('/a'), bytes('2')),
      () => fenced.delete(key('/a')),
      () => all(fenced.deleteMany([key('/a')])),
      () => fenced.compareAndSwap(key('/a'), bytes('1'), bytes('2')),
      () => fenced.increment(key('/a')),
      () => fenced.append(key('/a'), bytes('2')),
      () => fenced.putWithTtl(key('/a'), bytes('2'), 5000),
      () => fenced.setTtl(key('/a'), 5000),
      () => transaction.commit(),
    ])
      expect(await errorOf(write())).toMatchObject(STALE)
    expect([text(await fenced.get(key('/a'))), await store.getExpiration(key('/a'))]).toEqual([
      '1',
      undefined,
    ])
  })

  it('refuses the write of a holder that was paused, which then learns of its loss', async () => {
    const { store, locks, prefix } = fresh()
    const source = `import { once } from 'node:events'
      import { EtcdDatastore } from '@stowage/datastore-etcd'
      import { Key } from '@stowage/interface-datastore'
      const store = new EtcdDatastore(process.argv[1], { prefix: process.argv[2] })
      const lock = await store.locks.acquire('a', { ttl: 2000 })
      const fenced = store.fencedBy(lock)
      await fenced.put(new Key('/a'), Buffer.from('first'))
      console.log(lock.token)
      await once(process.stdin, 'data')
      const error = await fenced.put(new Key('/a'), Buffer.from('stale')).catch((error) => error)
      console.log(error.code, lock.signal.aborted)`
    const holder = startScript(source, etcd.endpoints[0], prefix)
    const token = Number(await holder.nextLine())
    holder.child.kill('SIGSTOP')
    await using lock = await locks.acquire('a', { wait: 30_000 })
    await store.fencedBy(lock).put(key('/a'), bytes('second'))
    holder.send('go on')
    holder.child.kill('SIGCONT')
    expect(await holder.nextLine()).toBe('ERR_STALE_TOKEN true')
    expect([lock.token > token, text(await store.get(key('/a')))]).toEqual([true, 'second'])
  })

  it('gives up its renewal once it is lost, which would keep the process alive and connect again', async () => {
    const relay = await relayTo(etcd.members[0])
    const source = `import { once } from 'node:events'
      import { EtcdDatastore } from '@stowage/datastore-etcd'
      const store = new EtcdDatastore(process.argv[1], { prefix: process.argv[2], timeout: 600_000 })
      const alive = setInterval(() => {}, 1000)
      const lock = await store.locks.acquire('a', { ttl: 3000 })
      console.log('held')
      await once(lock.signal, 'abort')
      clearInterval(alive)
      console.log(lock.signal.reason.message)
      process.stdin.destroy()`
    const holder = startScript(source, relay.url, uniquePrefix())
    expect(await holder.nextLine()).toBe('held')
    relay.passes = () => 'cut'
    expect(await holder.nextLine()).toMatch(/ran out/)
    await expect.poll(() => holder.child.exitCode).toBe(0)
  })

  it('guards a repo that is all in etcd, which closes itself before another can open it', async () => {
    const [relay, prefix] = [await relayTo(etcd.members[0]), uniquePrefix()]
    const [first, second] = [relay.url, etcd.endpoints].map((endpoints) => {
      const { store, locks } = fresh(prefix, endpoints)
      const roles = ['root', 'blocks', 'keys', 'datastore'].map((role) => [
        role,
        new NamespaceDatastore(store, key(role)),
      ])
      const repo = new Repo('shared', {
        lock: locks.forRepo('repo', { ttl: 3000 }),
        storageBackends: Object.fromEntries(roles),
      })
      onTestFinished(() => repo.close())
      return repo
    })
    const content = Buffer.from(Array.from({ length: 700_000 }, (_, n) => n).join())
    await first.init()
    await first.open()
    const { cid } = await unixfs(first).add(content)
    expect([await errorOf(second.open()), await second.locked()]).toMatchObject([TAKEN, true])

    relay.passes = () => 'cut'
    await expect.poll(() => second.locked()).toBe(false)
    expect((await errorOf(first.blocks.has(cid))).message).toMatch(/lost its lock/)
    await second.open()
    expect(await all(second.gc())).toEqual([])
    expect(content.equals(Buffer.concat(await all(unixfs(second).cat(cid))))).toBe(true)
    await second.close()
    expect(await second.locked()).toBe(false)
  })
})
