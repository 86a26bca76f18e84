import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import * as dagCbor from '@ipld/dag-cbor'
import { Repo } from '@stowage/repo'
import { expect, it } from 'vitest'
import { encoded, hashesOf, putAll, stored } from '../testing/dags.js'
import { all, block } from '../testing/data.js'
import { PROJECT, tempFolder } from '../testing/folders.js'
import { segmentsOf } from '../testing/pack-damage.js'
import { run } from '../testing/processes.js'
import { describeWithKubo, Kubo } from './kubo.js'
import { KUBO } from './programs.js'
import { CONTENTS, ODD_KEYS } from './released/contents.js'
import { writePackedRepo } from './released/packed-repo.js'

describeWithKubo("a packed repo's segments", () => {
  it('give Kubo every block, with the command in the manual', async () => {
    await using repo = new Repo(join(tempFolder(), 'repo'))
    await writePackedRepo(repo.path)
    await repo.open()
    await putAll(repo, [block(''), block(new Uint8Array(3_000_000))])
    const [blocks, [pin]] = [await stored(repo), await all(repo.pins.ls())]
    await repo.close()
    expect(segmentsOf(repo)).toHaveLength(3)

    const kubo = await Kubo.init()
    const before = await kubo.lines('refs', 'local')
    const [, command] = /`ipfs (dag import .*?\.car)`/.exec(
      readFileSync(join(PROJECT, 'docs/pack.md'), 'utf8'),
    )
    await run('/bin/sh', ['-c', `"$0" --offline ${command}`, KUBO], { cwd: repo.path, env: kubo.env })

    const deleted = ['elsewhere', 'deleted'].map(block)
    const others = ODD_KEYS.map((key) => encoded(dagCbor, [key.uint8Array(), key.uint8Array()]))
    expect(await kubo.lines('refs', 'local')).toEqual(
      [...new Set([...before, ...blocks, ...hashesOf([...deleted, ...others])])].sort(),
    )
    expect(await kubo.text('cat', `${pin.cid}/a.txt`)).toBe(CONTENTS.tree[0].content)
    expect(await kubo.text('repo', 'verify')).toMatch(/all blocks validated/)
  })
})
