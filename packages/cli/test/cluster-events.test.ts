import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { expect, it } from 'vitest'
import { describeWithEtcd, useEtcd } from '../../../testing/etcd.js'
import { tempFolder } from '../../../testing/folders.js'
import { start } from '../../../testing/processes.js'
import { STOWAGE } from '../../../testing/stowage.js'
import { clusterOn, SECRET } from '../../cluster/test/peers.js'

const TIME = /^\d{4}-\d\d-\d\dT[\d:.]+Z/

describeWithEtcd('cluster start', () => {
  const etcd = useEtcd()

  it('logs events on standard error with their time, as text or as JSON', async () => {
    const peers = await clusterOn(etcd, '')
    const name = 'a "%s" $&'
    const lost = await peers.join(name, { peerTimeout: 2000 })
    const logs = []
    for (const flags of [[], ['--json']]) {
      const cwd = tempFolder()
      const config = `secret = "${SECRET}"\npeer_timeout = "5s"\n[listen]\napi = 0\npinning = 0\npeers = 0
        [etcd]\nendpoints = "${etcd.endpoints}"\nprefix = "${peers.prefix}"`
      writeFileSync(join(cwd, 'peer.toml'), config)
      const args = [STOWAGE, 'cluster', 'start', '-c', 'peer.toml', ...flags]
      const peer = start(process.execPath, args, { cwd, env: {}, stdio: 'pipe' })
      logs.push(createInterface({ input: peer.child.stderr })[Symbol.asyncIterator]().next())
      await peer.nextLine()
    }
    await lost.close()
    const [text, json] = (await Promise.all(logs)).map(({ value }) => value)
    const message = `Peer ${JSON.stringify(name)} is lost.`
    expect(text.replace(TIME, 'TIME')).toBe(`TIME ${message}`)
    expect(JSON.parse(json)).toEqual({
      ...{ time: expect.stringMatching(TIME), type: 'peer-lost', message, peer: { id: lost.id, name } },
    })
  })
})
