import { type Advice, withAdvice } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { BlockFormats } from './block-formats.js'
import { BlockReader } from './block-reader.js'
import type { BlockSource } from './block-source.js'
import { ByteMap } from './byte-map.js'
import { DamagedBlockError } from './errors.js'

export interface CopyOptions extends AbortOptions {
  /** Is called once for each block that is used unchecked, because its hash function is unknown. */
  onUnchecked?: { method(cid: CID): void }['method'] | undefined
}

/** Rejects a block whose bytes have another hash. `place` and `advice` go into the error. */
export function copyCheck(
  formats: BlockFormats,
  place: string,
  advice: Advice[],
  onUnchecked: CopyOptions['onUnchecked'],
): (cid: CID, bytes: Uint8Array) => Promise<void> {
  return async (cid, bytes) => {
    const isSound = await formats.matches(cid, bytes)
    if (isSound === undefined) onUnchecked?.(cid)
    else if (!isSound)
      throw withAdvice(
        new DamagedBlockError(`Block ${cid} in ${place} is damaged: its bytes have another hash.`),
        ...advice,
      )
  }
}

/** Reads blocks for a call that makes a copy. A copy outlasts its source, so damage must not pass into it. */
export function checkedReader(blocks: BlockReader, { onUnchecked }: CopyOptions): BlockReader {
  if (blocks.hashOnRead) return blocks
  const { formats, label } = blocks
  const told = new ByteMap()
  const advice: Advice[] = [
    'The copy is incomplete. Add or import the data again to repair the block.',
    { kind: 'verify', text: 'verify() lists all damage.' },
  ]
  const check = copyCheck(formats, label, advice, (cid) => {
    if (onUnchecked === undefined || told.has(cid.multihash.bytes)) return
    told.set(cid.multihash.bytes)
    onUnchecked(cid)
  })
  const source: BlockSource = {
    formats,
    hashOnRead: true,
    has: (cid, options = {}) => blocks.has(cid, options),
    getSize: (cid, options = {}) => blocks.getSize(cid, options),
    async get(cid, options = {}) {
      const bytes = await blocks.get(cid, options)
      await check(cid, bytes)
      return bytes
    },
  }
  return new BlockReader(source, label)
}
