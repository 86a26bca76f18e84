import * as dagCbor from '@ipld/dag-cbor'
import { expect, it } from 'vitest'
import { cbor, encoded, folder, inline, json, leaves } from '../../../testing/dags.js'
import { all, block } from '../../../testing/data.js'
import { BlockFormats } from '../src/block-formats.js'
import { rootAt, walk } from '../src/walk.js'

async function stepsOf(blocks, options = {}) {
  const stored = new Map(blocks.map(({ cid, bytes }) => [String(cid), bytes]))
  const source = { formats: new BlockFormats(), find: async (cid) => stored.get(String(cid)) }
  return (await all(walk(source, [[rootAt(blocks[0].cid)]], options))).flat()
}
const namesOf = (items) => items.map(({ cid }) => String(cid))

it('visits the links of a very wide block in order, with those of a block among them', async () => {
  const [before, inner, after] = [leaves(8500, 'before'), leaves(600, 'inner'), leaves(300, 'after')]
  const blocks = [cbor(...before, cbor(...inner), ...after), ...before, cbor(...inner), ...inner, ...after]
  expect(namesOf(await stepsOf(blocks, { inOrder: true }))).toEqual(namesOf(blocks))
})

/** Identity CIDs within each other, in three codecs. Each level also links to a stored leaf. */
function nest(levels) {
  const files = leaves(levels)
  const others = [1.5, -300, 70_000, 2 ** 40, 'text', null, Uint8Array.of(0xd8, 42, 0x41, 0)]
  const mixed = (file, inner) => encoded(dagCbor, [others, { a: file.cid }, inner.cid])
  let outer = block('x'.repeat(200))
  for (const [at, file] of files.entries())
    outer = (at === 3 ? json : at % 2 ? folder : mixed)(file, inline(outer))
  return { root: cbor(inline(outer)), outer: inline(outer), files: files.reverse() }
}

it('finds every stored block beneath nested identity CIDs, and remembers only the outermost of those', async () => {
  const { root, outer, files } = nest(300)
  const steps = await stepsOf([root, ...files])
  expect(namesOf(steps)).toEqual(namesOf([root, outer, ...files]))
  expect(steps.filter(({ fault }) => fault)).toEqual([])
})

it('refuses nested identity CIDs at the outermost, on the way to a pin', async () => {
  const { root, files } = nest(10)
  const steps = await stepsOf([root, ...files], { checksCids: true })
  expect(steps.map(({ fault }) => fault?.cause.message)).toEqual([
    undefined,
    expect.stringMatching(/Kubo allows 128/),
  ])
})

it.each([cbor, folder])('reports a block that is cut short within nested identity CIDs', async (codec) => {
  const { cid, bytes } = codec(...leaves(10))
  const steps = await stepsOf([cbor(inline(cbor(inline({ cid, bytes: bytes.subarray(0, -9) }))))])
  expect(steps.at(-1).fault.problem).toBe('undecodable')
})
