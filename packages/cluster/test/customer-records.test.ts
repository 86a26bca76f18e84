import { UnknownOutcomeError } from '@stowage/interface-datastore'
import { expect, it, onTestFinished, vi } from 'vitest'
import { putAll } from '../../../testing/dags.js'
import { block } from '../../../testing/data.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { Customers } from '../src/customers/customers.js'
import { EmbeddedStore } from '../src/state/embedded-store.js'
import { ADMIN, adminOf } from './customers.js'
import { eventually, linesOf, peerWith } from './peers.js'

const QUOTA = 100
const blocks = [10, 20, 30, 40, 50, 60, 101].map((size) => block('.'.repeat(size)))
const sizeOf = (cid) => blocks.find((one) => String(one.cid) === cid).bytes.length

it.each(thinned(upTo(12), 6))(
  'keeps charges and pins true to the requests, through random changes with commits of unknown outcome (seed %i)',
  async (seed) => {
    const random = seededRandom(seed)
    const pick = (list) => list[Math.floor(random() * list.length)]
    const peer = await peerWith({ token: ADMIN })
    await putAll(peer.repo, blocks)
    const admin = adminOf(peer)
    const customers = { a: await admin.customer('a', QUOTA), b: await admin.customer('b', QUOTA) }
    const writeIf = EmbeddedStore.prototype._writeIf
    let commits = 0
    const spy = vi.spyOn(EmbeddedStore.prototype, '_writeIf').mockImplementation(async function (...args) {
      const number = ++commits
      const result = number % 14 === 0 || (await writeIf.apply(this, args))
      if (number % 7 === 0) throw new UnknownOutcomeError('No answer came.')
      return result
    })
    onTestFinished(() => spy.mockRestore())

    for (let step = 0; step < 120; step++) {
      const [customer, one, choice] = [pick(Object.values(customers)), pick(blocks), random()]
      const old = pick((await customer.list()).results)
      if (choice < 0.05) await admin.http(`DELETE /pins/${one.cid}`)
      else if (choice < 0.3 && old) expect(await customer.remove(old)).toBe(202)
      else expect([202, 409]).toContain((await customer.post(one, {}, choice < 0.7 ? old : undefined)).status)
      expect(Math.max(...Object.values(await admin.used()))).toBeLessThanOrEqual(QUOTA)
    }

    const kept = new Set()
    for (const [name, { list }] of Object.entries(customers)) {
      const isSettled = ({ status }) => status === 'pinned' || status === 'failed'
      await eventually(async () => (await list()).results.every(isSettled)).toBe(true)
      const { results, count } = await list()
      const cids = new Set(results.filter(({ status }) => status === 'pinned').map(({ pin }) => pin.cid))
      const stored = linesOf(await admin.http(`GET /customers/${name}/pins`)).flatMap(
        ({ requests }) => requests,
      )
      expect([(await admin.used())[name], stored.length]).toEqual([
        [...cids].reduce((sum, cid) => sum + sizeOf(cid), 0),
        count,
      ])
      for (const cid of cids) kept.add(cid)
    }
    await eventually(peer.localPins).toEqual([...kept].sort())
  },
)

it("fetches as much as the owner with the most room may store, from everyone's origins", async () => {
  const spy = vi.spyOn(Customers.prototype, 'demandOf')
  onTestFinished(() => spy.mockRestore())
  const admin = adminOf(await peerWith({ token: ADMIN }))
  const [absent] = blocks
  const cid = String(absent.cid)
  const [small, large] = [await admin.customer('small', 5), await admin.customer('large', 50)]
  const refused = await small.reach('failed', absent, { origins: ['/dns4/small.test'] })
  await large.add(absent, { origins: ['/dns4/large.test'] })
  const [customers] = spy.mock.contexts
  async function demand() {
    await admin.http(`POST /pins/${cid}/recover`)
    return spy.mock.settledResults.at(-1).value
  }
  await eventually(demand).toEqual({ maxBytes: 50, origins: ['/dns4/small.test', '/dns4/large.test'] })

  await customers.refuse(cid, 5)
  expect((await small.get(refused)).info.status_details).toMatch(/quota of 5 B/)
  expect(await admin.used()).toEqual({ large: 0, small: 0 })
  await admin.http(`POST /pins/${cid}?origins=/dns4/admin.test`)
  await eventually(demand).toEqual({ maxBytes: Infinity, origins: ['/dns4/admin.test', '/dns4/large.test'] })
  await customers.charge(cid, 10)
  expect(await admin.used()).toEqual({ large: 10, small: 0 })
})
