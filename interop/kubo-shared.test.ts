import { Repo } from '@stowage/repo'
import { expect, it } from 'vitest'
import { block, errorOf } from '../testing/data.js'
import { openedSharer } from '../testing/sharers.js'
import { describeWithKubo, Kubo } from './kubo.js'

describeWithKubo('Kubo and a shared repo', () => {
  it('stays out while any process has it, even between two owners, and then finds what they wrote', async () => {
    const kubo = await Kubo.init()
    const [owner, other] = [await openedSharer(kubo.path), await openedSharer(kubo.path)]
    await other.run("hold('a')")
    const refusal = async () => (await errorOf(kubo.text('repo', 'gc'))).message
    expect(await refusal()).toMatch(/someone else has the lock/)
    other.child.kill('SIGSTOP')
    await owner.kill()
    expect(await refusal()).toMatch(/someone else has the lock/)
    other.child.kill('SIGCONT')
    await other.run("repo.pins.add(block('a').cid)")
    await other.kill()
    await kubo.text('repo', 'gc')
    expect(await kubo.text('cat', String(block('a').cid))).toBe('a')
  })

  it('keeps a process that would share out, and is named', async () => {
    const kubo = await Kubo.init()
    const { child } = await kubo.daemon()
    const error = await errorOf(new Repo(kubo.path, { shared: true }).open())
    expect(error.message).toMatch(`is locked by process ${child.pid} ("ipfs")`)
  })
})
