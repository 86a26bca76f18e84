import { expect, it } from 'vitest'
import { mfs } from '../src/index.js'
import { joined, namesOf, opened } from './repos.js'

const textAt = async (tree, path) => String(await joined(tree.cat(path)))

it('writes, copies, moves and removes by path', async () => {
  const tree = mfs((await opened()).repo)
  expect(String(await tree.root())).toBe('QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn')
  await tree.write('/a/b/one', 'hello world', { parents: true })
  await tree.write('/a/b/one', new Blob(['W']), { offset: 6 })
  await tree.mkdir('/c')
  await tree.cp('/a/b', '/c/')
  await tree.mv('/a/b/one', '/two')
  await tree.rm('/a', { recursive: true })
  expect(await namesOf(tree.ls('/'))).toEqual(['c', 'two'])
  expect(await textAt(tree, '/c/b/one')).toBe('hello World')
})
