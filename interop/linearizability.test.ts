import { setTimeout as sleep } from 'node:timers/promises'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import { expect, it, onTestFinished } from 'vitest'
import { bytes, key, keysOf, text } from '../testing/data.js'
import { ownEtcd } from '../testing/etcd.js'
import { ETCD } from '../testing/etcd-cluster.js'
import { CHECKER, verdictOn } from '../testing/linearizability.js'
import { describeWithProgram } from '../testing/requirements.js'
import { seededRandom } from '../testing/seeded-random.js'

const NEEDS = ETCD.found ? CHECKER : ETCD
const CLIENTS = 6
/** A leader keeps this many entries for a member that is behind. Past that, it sends a snapshot. */
const CATCH_UP_ENTRIES = 5000

const now = () => Math.round(performance.now() * 1000)
const isUnknown = ({ code }) => code === 'ERR_UNKNOWN_OUTCOME'

/** Reads, writes and swaps a few registers, and appends to a log, until it is stopped. */
async function work(store, client, record) {
  const random = seededRandom(client)
  const seen = {}
  const orAbsent = (value) => (value === '' ? null : bytes(value))
  for (let n = 0; record.isRunning; n++, await sleep(10)) {
    // New registers now and then keep the checker's search small.
    const path = `/register/${record.phase}/${Math.floor(random() * 3)}`
    const call = ['get', 'get', 'put', 'swap', 'delete', 'append'][Math.floor(random() * 6)]
    const entry = { client, call, key: path, value: `${client}.${n}`, start: now() }
    const calls = {
      get: async () => {
        const absent = (error) => (error.code === 'ERR_NOT_FOUND' ? '' : Promise.reject(error))
        entry.value = await store.get(key(path)).then(text, absent)
        seen[path] = entry.value
      },
      put: () => store.put(key(path), bytes(entry.value)),
      delete: () => Object.assign(entry, { call: 'put', value: '' }) && store.delete(key(path)),
      swap: async () => {
        entry.expected = seen[path] ?? ''
        entry.swapped = await store.compareAndSwap(key(path), orAbsent(entry.expected), bytes(entry.value))
      },
      append: () => store.append(key('/log'), bytes(`${entry.value} `)),
    }
    const list = call === 'append' ? record.appends : record.history
    try {
      await calls[call]()
      list.push({ ...entry, end: now() })
    } catch (error) {
      // Any other failure claims that nothing was written. If that is untrue, a read finds a value from nowhere.
      if (isUnknown(error)) list.push(entry)
      else if (!/^ERR_\w+_FAILED$/.test(error.code)) throw error
    }
  }
}

describeWithProgram('three members of etcd', NEEDS, () => {
  it('stay linearizable through kills of the leader, a partition and a return by snapshot', {
    timeout: 400_000,
  }, async () => {
    const etcd = await ownEtcd({ size: 3, flags: ['--snapshot-count=500'] })
    const storeAt = (n, timeout) => {
      const store = new EtcdDatastore([...etcd.endpoints.slice(n % 3), ...etcd.endpoints.slice(0, n % 3)], {
        timeout,
      })
      onTestFinished(() => store.close())
      return store
    }
    const record = { isRunning: true, phase: 0, history: [], appends: [] }
    onTestFinished(() => void Object.assign(record, { isRunning: false }))
    const clients = Array.from({ length: CLIENTS }, (_, n) => work(storeAt(n, 3000), n, record))
    const steady = storeAt(0, 60_000)
    const watched = []
    const watching = (async () => {
      for await (const { value } of await steady.watch({ prefix: '/log' })) watched.push(text(value))
    })().catch(({ code }) => code)

    /** Waits until every client has got on. */
    const progress = async () => {
      const since = now()
      const done = (client) =>
        record.history.filter((one) => one.client === client && one.end && one.start > since).length
      await expect
        .poll(() => clients.every((_, client) => done(client) >= 25), { timeout: 90_000 })
        .toBe(true)
    }
    await progress()
    for (let kills = 0; kills < 2; kills++, record.phase++) {
      const leader = await etcd.leader()
      await leader.kill()
      await progress()
      await leader.start()
    }

    const lonely = await etcd.leader()
    etcd.isolate(lonely)
    await etcd.leader(etcd.members.filter((member) => member !== lonely))
    await progress()
    etcd.isolate()
    await progress()
    record.phase++

    const leader = await etcd.leader()
    const absent = etcd.members.find((member) => member !== leader)
    await absent.kill()
    const acknowledged = []
    const filler = async (_, lane) => {
      for (let n = 0; acknowledged.length < CATCH_UP_ENTRIES + 1500; n++) {
        const path = `/filler/${lane}/${n}`
        await steady.put(key(path), bytes('')).then(
          () => acknowledged.push(path),
          (error) => isUnknown(error) || Promise.reject(error),
        )
      }
    }
    await Promise.all(Array.from({ length: 64 }, filler))
    const logged = absent.log.length
    await absent.start()
    await expect
      .poll(() => absent.log.slice(logged), { timeout: 60_000 })
      .toMatch(/finished applying incoming snapshot|applied snapshot/)
    await leader.kill()
    await progress()
    record.isRunning = false
    await Promise.all(clients)

    const { history, appends } = record
    expect(verdictOn(history)).toBe('Ok')
    expect([...history, ...appends].some(({ end }) => end === undefined)).toBe(true)

    // The same history, in which one read gives a value that had been replaced before the read began.
    const done = history.filter((one) => one.end && one.key === '/register/0/0')
    const first = done.find(({ call, value }) => call === 'put' && value !== '')
    const second = done.find(({ call, start }) => call === 'put' && start > first.end)
    const read = done.find(({ call, start }) => call === 'get' && start > second.end)
    expect(verdictOn(history.map((one) => (one === read ? { ...one, value: first.value } : one)))).toBe(
      'Illegal',
    )

    // All is asked of the member that came back.
    await using returned = new EtcdDatastore(absent.url)
    const stored = new Set(await keysOf(returned, { prefix: '/filler' }))
    expect(acknowledged.filter((path) => !stored.has(path))).toEqual([])
    const log = text(await returned.get(key('/log')))
    const pieces = log.trim().split(' ')
    const possible = appends.filter(({ end, value }) => end !== undefined || pieces.includes(value))
    expect(pieces.toSorted()).toEqual(possible.map(({ value }) => value).sort())

    await expect.poll(() => watched.at(-1)).toBe(log)
    const lengths = watched.map((value) => value.trim().split(' ').length)
    expect(lengths).toEqual(lengths.map((_, n) => lengths[0] + n))
    await steady.close()
    expect(await watching).toBe('ERR_NOT_OPEN')
  })
})
