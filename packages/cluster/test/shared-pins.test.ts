import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { collected, folder, putAll, tree } from '../../../testing/dags.js'
import { block } from '../../../testing/data.js'
import { Sources } from '../src/copying/sources.js'
import { ADMIN, adminOf } from './customers.js'
import { eventually, peerWith } from './peers.js'

async function peerHaving(blocks, options = {}) {
  const peer = await peerWith({ token: ADMIN, ...options })
  await putAll(peer.repo, blocks)
  const typeOf = async ({ cid }) => {
    for await (const { type } of peer.repo.pins.ls({ cid })) return type
  }
  return { peer, admin: adminOf(peer), typeOf }
}

/** What the owners allowed and offered for each attempt at a copy. */
function demands() {
  const spy = vi.spyOn(Sources.prototype, 'all')
  onTestFinished(() => spy.mockRestore())
  return () => spy.mock.calls.map(([, demand]) => demand)
}

describe("the admin's direct pin", () => {
  const dag = tree('direct')

  it("lends no room to a customer's request, and is direct again once that is refused", async () => {
    const { peer, admin, typeOf } = await peerHaving(dag.blocks)
    await admin.http(`POST /pins/${dag.cid}?mode=direct`)
    await eventually(() => typeOf(dag)).toBe('direct')
    const asked = demands()
    await (await admin.customer('alice', 10)).reach('failed', dag)
    expect(asked()[0].maxBytes).toBe(10)
    await eventually(() => admin.statusOf(dag.cid)).toEqual({ one: 'pinned' })
    expect([await admin.pins(), await typeOf(dag)]).toMatchObject([[{ mode: 'direct' }], 'direct'])
    await collected(peer.repo)
    expect([await peer.repo.blocks.has(dag.cid), await peer.repo.blocks.has(dag.inner.cid)]).toEqual([
      true,
      false,
    ])
  })

  it("can be made beside a customer's request, which keeps the whole DAG, also through an export", async () => {
    const [from, to] = [await peerHaving(dag.blocks), await peerHaving(dag.blocks)]
    await (await from.admin.customer('alice')).reach('pinned', dag)
    expect((await from.admin.http(`POST /pins/${dag.cid}?mode=direct`)).status).toBe(200)
    const { text } = await from.admin.http('GET /allocations')
    for (const { admin, typeOf } of [from, to]) {
      await admin.http('POST /allocations', text)
      await eventually(() => admin.statusOf(dag.cid)).toEqual({ one: 'pinned' })
      expect(await typeOf(dag)).toBe('recursive')
      await admin.http('DELETE /customers/alice/pins')
      await eventually(() => typeOf(dag)).toBe('direct')
    }
  })

  it.each([
    ['pinned', (admin) => admin.http(`POST /pins/${dag.cid}`)],
    ['imported', (admin) => admin.http('POST /allocations', String(dag.cid))],
    ['requested', async (admin) => admin.service.remove(await admin.service.add(dag))],
  ])('stays recursive if the admin has %s the whole DAG meanwhile', async (_, widen) => {
    const { admin } = await peerHaving(dag.blocks)
    await admin.http(`POST /pins/${dag.cid}?mode=direct`)
    const alice = await admin.customer('alice')
    const request = await alice.reach('pinned', dag)
    await widen(admin)
    expect((await admin.http(`POST /pins/${dag.cid}?mode=direct`)).status).toBe(409)
    await alice.remove(request)
    expect(await admin.pins()).toMatchObject([{ mode: 'recursive' }])
  })
})

it("keeps one customer's CID of version 0 when another removes the same in version 1", async () => {
  const dag = tree('spelled')
  const { peer, admin } = await peerHaving(dag.blocks)
  const [alice, bob] = [await admin.customer('alice'), await admin.customer('bob')]
  const hers = await alice.reach('pinned', { cid: dag.cid.toV0() })
  await bob.remove(await bob.reach('pinned', dag))
  await eventually(peer.localPins).toEqual([String(dag.cid.toV0())])
  await collected(peer.repo)
  expect([await alice.get(hers), await peer.repo.blocks.has(dag.files[0].cid)]).toEqual([hers, true])
})

it("does not let one customer's many origins crowd out another's", async () => {
  const { admin } = await peerHaving([])
  const [absent, asked] = [block('absent'), demands()]
  const origins = Array.from({ length: 100 }, (_, n) => `/dns4/alice${n}.test`)
  await (await admin.customer('alice')).add(absent, { origins })
  await (await admin.customer('bob')).add(absent, { origins: ['/dns4/bob.test'] })
  await eventually(() => asked().at(-1)?.origins.length).toBe(101)
  expect(asked().at(-1).origins.slice(0, 2)).toContain('/dns4/bob.test')
})

it("does not make one customer's request wait for the milliseconds that another's have taken", async () => {
  const { admin } = await peerHaving([])
  const [alice, bob] = [await admin.customer('alice'), await admin.customer('bob')]
  const now = Date.now()
  const clock = vi.spyOn(Date, 'now').mockReturnValue(now)
  onTestFinished(() => clock.mockRestore())
  const delays = []
  for (const { add } of [alice, alice, alice, bob])
    delays.push(Date.parse((await add(block('any'))).created) - now)
  expect(delays).toEqual([0, 1, 2, 0])
})

describe('an import', () => {
  const [old, other] = [block('old'), block('other')]
  const absent = folder(block('absent'))
  const replaced = ({ cid }, next) =>
    JSON.stringify({
      cid: String(cid),
      only_requested: true,
      requests: [{ id: `${cid}-1`, replacedBy: String(next.cid) }],
    })
  const cidsIn = async (admin) => (await admin.pins()).map(({ cid }) => cid)

  it('keeps replaced content for a replacement that comes many lines later', async () => {
    const { admin } = await peerHaving([old])
    const between = Array.from({ length: 2000 }, () => String(other.cid))
    await admin.http('POST /allocations', [replaced(old, absent), ...between, absent.cid].join('\n'))
    await eventually(() => admin.statusOf(absent.cid)).toEqual({ one: 'pin_error' })
    expect(await cidsIn(admin)).toContain(String(old.cid))
  })

  it('asks for the whole file again after a bad line, since a replaced pin before it is left out', async () => {
    const { admin } = await peerHaving([old])
    const { json } = await admin.http(
      'POST /allocations',
      [replaced(old, absent), '{', absent.cid].join('\n'),
    )
    expect(await cidsIn(admin)).toEqual([])
    expect(json.message).toMatch(/^Line 2 .* import the whole file again/)
  })
})
