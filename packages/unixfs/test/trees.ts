import { all } from '../../../testing/data.js'
import { joined } from './repos.js'

export const KINDS = [
  ["Kubo's MFS", {}],
  ['a tagged tree', { tag: 'users/alice' }],
]

export const textAt = async (tree, path) => String(await joined(tree.cat(path)))

/** Each path of a tree, with its text, or `null` for a directory. */
export async function contentsOf(tree, above = '') {
  const contents = {}
  for (const { name, type } of await all(tree.ls(`${above}/`))) {
    const path = `${above}/${name}`
    contents[path] = type === 'directory' ? null : await textAt(tree, path)
    if (type === 'directory') Object.assign(contents, await contentsOf(tree, path))
  }
  return contents
}

/** Some text with more written into it, as a file system would. */
export const patched = (old, offset, text) =>
  old.slice(0, offset).padEnd(offset, '\0') + text + old.slice(offset + text.length)
