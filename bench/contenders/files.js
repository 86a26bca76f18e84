// Makes the input of the cases with files, in the place of a store.
import { appendFileSync, mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { blocksOf } from '../blocks.js'

/** `count` pieces of `size` bytes: one file of them all, or with `tree` a file of each, a hundred to a folder. */
export function putMany({ folder, tree, ...work }) {
  let at = 0
  for (const { bytes } of blocksOf(work)) {
    const path = tree ? join(folder, String(Math.floor(at / 100)), String(at++)) : folder
    mkdirSync(dirname(path), { recursive: true })
    ;(tree ? writeFileSync : appendFileSync)(path, bytes)
  }
  return {}
}
