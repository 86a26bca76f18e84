import { expect, it } from 'vitest'
import { site, without } from '../../packages/gateway/test/fetch-aids.js'
import { bundleForBrowser } from '../../scripts/browser-bundle.js'
import { describeWithChromium, useChromium } from '../../testing/chromium.js'
import { faultyGateway } from '../../testing/faulty-gateway.js'

const ENTRY = "export { fetchDag } from '@stowage/gateway'; export { Repo } from '@stowage/repo'"

describeWithChromium('fetchDag in Chromium', () => {
  const chromium = useChromium()

  it('fills a repo in IndexedDB from other origins, with no preflight and no redirect', async () => {
    const dag = site(3, 50, 5000)
    const [lacking, unnamed] = [
      await faultyGateway(without(dag.blocks, dag.files[60])),
      await faultyGateway(dag.blocks),
    ]
    const redirecting = await faultyGateway([], ({ cid, response }) =>
      response.writeHead(302, { location: `${unnamed.url}/ipfs/${cid}?format=raw` }).end(),
    )
    const last = await faultyGateway([dag.files[60]])
    const { code } = await bundleForBrowser(ENTRY, { format: 'iife', globalName: 'Stowage' })
    const tab = await chromium.tab(await chromium.site(code))
    const fetchFrom = (...sources) =>
      tab.evaluate(
        async ([root, from]) => {
          const repo = new Stowage.Repo('repo')
          if (!(await repo.exists())) await repo.init()
          await repo.open()
          const { blocks, message } = await Stowage.fetchDag(repo, root, { from }).catch((error) => error)
          const [pins, damage] = [await Array.fromAsync(repo.pins.ls()), await Array.fromAsync(repo.verify())]
          await repo.close()
          return { blocks, message, pins: pins.map(({ cid }) => String(cid)), damage }
        },
        [String(dag.cid), sources.map(({ url }) => url)],
      )

    expect(await fetchFrom(redirecting, lacking)).toMatchObject({
      message: expect.stringMatching(/answered with a redirect.*gave 153 blocks/),
      pins: [],
    })
    expect(await fetchFrom(last)).toEqual({ blocks: 1, pins: [String(dag.cid)], damage: [] })
    expect(unnamed.asked).toEqual([])
    expect(new Set(lacking.asked.map(({ method, format }) => `${method} ${format}`))).toEqual(
      new Set(['GET raw', 'GET car']),
    )
  })
})
