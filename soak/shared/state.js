import assert from 'node:assert/strict'
import { buffer } from 'node:stream/consumers'
import {
  bytesAt,
  COUNTERS,
  countOf,
  pieceOf,
  readCounter,
  readTag,
  readWhole,
  TAGS,
  treesOf,
} from './contents.js'

/**
 * Reads all of a repo that nobody writes, and throws unless it is whole. `values` has its tags and counters, `pins` the names
 * of its pinned files, and `steps` says how far each counter and each file of a tree has got.
 */
export async function stateOf(repo) {
  for await (const { cid, problem } of repo.verify()) assert.fail(`verify finds that ${cid} is ${problem}`)
  const [values, steps, pins] = [new Map(), new Map(), new Set()]
  for await (const { cid } of repo.pins.ls({ type: 'recursive' })) pins.add(await readWhole(repo, cid))
  for (const name of TAGS) {
    values.set(name, await readTag(repo, name))
    if (values.get(name) !== '') await readWhole(repo, (await repo.tags.get(name)).cid)
  }
  for (const key of COUNTERS) {
    const value = await readCounter(repo, key)
    values.set(String(key), value)
    steps.set(String(key), countOf(value))
  }
  for (const tree of Object.values(treesOf(repo))) {
    for await (const { name } of tree.ls('/')) {
      const [file, moves] = name.split('-')
      const bytes = await buffer(tree.cat(`/${name}`))
      const step = Number(moves) + bytes.length / pieceOf(file, 1).length
      assert.ok(!steps.has(file), `file ${file} is in its tree twice`)
      assert.ok(
        Math.floor(step / 2) === Number(moves) && bytes.equals(bytesAt(file, step)),
        `${name} is torn`,
      )
      steps.set(file, step)
    }
  }
  return { values, steps, pins }
}
