import { existsSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { PROJECT, tempFolder } from '../testing/folders.js'
import { programsIn } from '../testing/manual.js'
import { run } from '../testing/processes.js'
import { describeWithProgram } from '../testing/requirements.js'
import { describeWithKubo, Kubo } from './kubo.js'
import { NODE_24, PEERS } from './programs.js'

const OLDER_PEERS = {
  found: existsSync(join(PEERS, 'node_modules/orbitdb-4')),
  install: 'npm run install-peers',
}

/** The manual's code for Helia 5, as a module. */
function manualsModule() {
  const folder = tempFolder()
  symlinkSync(join(PROJECT, 'node_modules'), join(folder, 'node_modules'))
  const code = programsIn('docs/helia.md').find((code) => code.includes('helia5Stores'))
  writeFileSync(join(folder, 'stores.mjs'), code)
  return join(folder, 'stores.mjs')
}

async function orbitOn({ path }, ...args) {
  return JSON.parse((await run(NODE_24, [join(PEERS, 'older-helia.js'), path, ...args])).stdout)
}

describeWithProgram('an older Helia', OLDER_PEERS, () => {
  describeWithKubo("on Kubo's repo", () => {
    it.each([
      ['5', () => [manualsModule(), 'helia5Stores']],
      ['6', () => ['@stowage/helia', 'heliaStores']],
    ])("keeps OrbitDB's log through its own GC and Kubo's, in version %s", async (version, stores) => {
      const kubo = await Kubo.init()
      const found = { loose: ['loose', 'loose'], isCollected: true }
      expect(await orbitOn(kubo, version, ...stores(), 'a', 'b')).toEqual({ values: ['a', 'b'], ...found })
      await kubo.text('repo', 'gc')
      expect(await orbitOn(kubo, version, ...stores(), 'c')).toEqual({ values: ['a', 'b', 'c'], ...found })
    })

    it('needs the code in the manual, in version 5', async () => {
      const failure = orbitOn(await Kubo.init(), '5', '@stowage/helia', 'heliaStores', 'a')
      await expect(failure).rejects.toThrow(/must be a Uint8Array/)
    })
  })
})
