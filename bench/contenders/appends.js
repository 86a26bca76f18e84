// The most that one file gives: blocking calls, a flush for each group, and a table of offsets in memory.
import fs from 'node:fs'
import { blocksOf, groupsOf } from '../blocks.js'
import { timed } from '../clock.js'

export function putMany(work) {
  const groups = groupsOf([...blocksOf(work)], work)
  fs.mkdirSync(work.folder)
  const file = fs.openSync(`${work.folder}/blocks`, 'a')
  const buffer = Buffer.alloc(groups[0].length * (work.size + 64))
  const offsets = new Map()
  return timed(work.count, () => {
    let written = 0
    for (const group of groups) {
      let at = 0
      for (const { cid, bytes } of group) {
        buffer.set(cid.bytes, at)
        offsets.set(buffer.latin1Slice(at, at + cid.bytes.length), written + at)
        buffer.set(bytes, at + cid.bytes.length)
        at += cid.bytes.length + bytes.length
      }
      fs.writeFileSync(file, buffer.subarray(0, at))
      fs.fdatasyncSync(file)
      written += at
    }
    return offsets.size
  })
}
