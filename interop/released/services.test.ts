import { MemoryDatastore } from '@stowage/datastore-core'
import { LevelDatastore } from '@stowage/datastore-level'
import { expect, it } from 'vitest'
import { ADMIN, adminOf, bearer, serviceOf } from '../../packages/cluster/test/customers.js'
import { eventually, linesOf, peerWith, restOf } from '../../packages/cluster/test/peers.js'
import { served } from '../../packages/kv-service/test/service.js'
import { putAll } from '../../testing/dags.js'
import { block } from '../../testing/data.js'
import { DETAILS } from './services.js'
import { describeVersions } from './versions.js'

const [BOTH, LARGE, ABSENT] = ['for both', 'more than twenty bytes', 'elsewhere'].map((text) => block(text))

const statusesOf = async (service) =>
  Object.fromEntries((await service.list()).results.map(({ pin, status }) => [pin.name, status]))

describeVersions(
  ({ copyOf, read }) => {
    it('has the holders of its locks, and gives out higher tokens', async () => {
      const { shared, exclusive, released } = JSON.parse(read('lock-claims.json'))
      const http = await served({
        store: new MemoryDatastore(),
        lockStore: new LevelDatastore(copyOf('locks')),
      })
      const pathOf = ({ name }) => `/v1/locks/${encodeURIComponent(name)}`
      const held = []
      for (const claim of [...shared, exclusive, released])
        held.push((await http(`GET ${pathOf(claim)}/${claim.token}`)).json.held)
      expect(held).toEqual([true, true, true, false])

      expect((await http(`POST ${pathOf(released)}`)).json.token).toBe(released.token + 1)
      expect((await http(`POST ${pathOf(exclusive)}?shared`)).status).toBe(409)
      expect((await http(`POST ${pathOf(shared[0])}`)).status).toBe(409)
      expect((await http(`POST ${pathOf(shared[0])}?shared`)).json.token).toBe(released.token + 2)
    })

    async function cluster() {
      const peer = await peerWith({ data: copyOf('customers-peer') })
      const tokens = JSON.parse(read('customer-tokens.json'))
      const [alice, bob, revoked] = ['alice', 'bob', 'revoked'].map((name) => serviceOf(peer, tokens[name]))
      const customers = async () =>
        linesOf(await restOf(peer.urls.api, bearer(tokens.operator)).http('GET /customers'))
      return { peer, alice, bob, revoked, customers }
    }

    it('has the tokens of its cluster, each with its role, and still wants one', async () => {
      const { peer, alice, revoked } = await cluster()
      const answers = [
        await alice.call('GET /pins'),
        await restOf(peer.urls.api, bearer(alice.token)).http('GET /tokens'),
        await revoked.call('GET /pins'),
        await peer.http('GET /tokens'),
      ]
      expect(answers.map(({ status }) => status)).toEqual([200, 403, 401, 401])
    })

    it("has its customers' requests, charges and quotas", async () => {
      const { alice, bob, customers } = await cluster()
      await eventually(() => statusesOf(alice)).toEqual({ hers: 'pinned', 'too large': 'failed' })
      const [hers] = (await alice.list('name=hers')).results
      expect(hers.pin).toEqual({ cid: String(BOTH.cid), name: 'hers', ...DETAILS })
      expect((await customers()).slice(0, 2)).toMatchObject([
        { customer: 'alice', used: 8, quota: 20 },
        { customer: 'bob', used: 30 },
      ])
      await alice.reach('failed', LARGE)
      await alice.remove(hers)
      expect([(await customers())[0].used, (await statusesOf(bob)).his]).toEqual([0, 'pinned'])
    })

    it('completes a replacement that was waiting for its blocks', async () => {
      const { peer, bob, customers } = await cluster()
      expect(await bob.names()).toEqual(['his', 'waiting'])
      await putAll(peer.repo, [ABSENT])
      await peer.close().then(() => peer.start())
      await eventually(() => statusesOf(bob.on(peer))).toEqual({ his: 'pinned', waiting: 'pinned' })
      expect(await customers()).toContainEqual(expect.objectContaining({ customer: 'bob', used: 17 }))
    })

    it("has an export that brings back its customers' requests and quotas", async () => {
      const admin = adminOf(await peerWith({ token: ADMIN }))
      expect((await admin.http('POST /allocations', read('cluster-export.ndjson'))).status).toBe(200)
      expect(linesOf(await admin.http('GET /customers'))).toMatchObject([
        { customer: 'alice', used: 8, quota: 20 },
        { customer: 'bob', used: 30 },
      ])
      expect(await (await admin.customer('bob')).names()).toEqual(['his', 'replaced', 'waiting'])
    })
  },
  { except: '0.1.0' },
)
