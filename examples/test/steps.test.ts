import { expect, it } from 'vitest'
import { describeWithEtcd } from '../../testing/etcd.js'
import { outputOf, runSteps, stepsIn } from '../../testing/manual.js'

it('the steps for the key-value service print what they promise', async () => {
  const steps = stepsIn('docs/serve.md')
  expect(await runSteps(steps, /707/g)).toBe(outputOf(steps))
})

it('the steps for the gateway print what they promise', async () => {
  const steps = stepsIn('docs/gateway-server.md')
  expect(await runSteps(steps, /708/g)).toBe(outputOf(steps))
})

it("the steps for a cluster's customers print what they promise", async () => {
  const steps = stepsIn('docs/cluster-customers.md')
  expect(await runSteps(steps, /709/g)).toBe(outputOf(steps))
})

it.each(['fetching', 'gateway', 'tls'])(
  "the steps for a cluster's %s print what they promise",
  async (topic) => {
    const steps = stepsIn(`docs/cluster-${topic}.md`)
    expect(await runSteps(steps, /1198(?=\d)/g)).toBe(outputOf(steps))
  },
)

describeWithEtcd('the steps that start etcd', () => {
  it('lead to three peers, and through the loss of one', async () => {
    const steps = stepsIn('docs/cluster.md')
    expect(await runSteps(steps, /11(79|80|94|96|97)/g)).toBe(outputOf(steps))
  })

  it('spread pins onto a peer that joins, and log its loss', async () => {
    const steps = stepsIn('docs/cluster-upkeep.md')
    expect(await runSteps(steps, /11(79|80|94|96|97)/g)).toBe(outputOf(steps))
  })

  it('start three members, add one and remove one', async () => {
    const output = await runSteps(stepsIn('docs/etcd-members.md'), /1179|1180/g)
    expect([...output.matchAll(/, started, (m\d),/g)].map(([, name]) => name).sort()).toEqual([
      'm2',
      'm3',
      'm4',
    ])
  })
})
