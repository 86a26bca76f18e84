// A file of pages, each after its length and its digest. An empty page ends it.
import { createHash } from 'node:crypto'
import { open } from 'node:fs/promises'
import { unlessMissing } from '@stowage/datastore-core/internal'
import { flushFile, runOrThrow } from '@stowage/disk/internal'
import type { Source } from '@stowage/interface-datastore'

export const DIGEST_BYTES = 8
const HEAD_BYTES = 4 + DIGEST_BYTES

export const shortDigestOf = (...parts: Array<Uint8Array | string>): Buffer =>
  parts
    .reduce((hash, part) => hash.update(part), createHash('sha256'))
    .digest()
    .subarray(0, DIGEST_BYTES)

/** Makes a new file, and flushes it. */
export async function writePages(path: string, pages: Source<Uint8Array>): Promise<void> {
  const append = (page: Uint8Array): Promise<unknown> => {
    const bytes = Buffer.concat([Buffer.alloc(4), shortDigestOf(page), page])
    bytes.writeUInt32LE(page.length)
    return runOrThrow({ op: 'append', path, bytes })
  }
  await runOrThrow({ op: 'write', path, bytes: new Uint8Array(), mode: 0o600, flush: false })
  for await (const page of pages) if (page.length > 0) await append(page)
  await append(new Uint8Array())
  await flushFile(path)
}

/** Resolves to `false` if the file is missing or damaged. It may have handed over some pages by then. */
export async function readPages(path: string, take: (page: Buffer) => void): Promise<boolean> {
  const file = await unlessMissing(open(path))
  if (file === undefined) return false
  try {
    const { size } = await file.stat()
    for (let at = 0; at + HEAD_BYTES <= size; ) {
      const { buffer: head } = await file.read(Buffer.alloc(HEAD_BYTES), 0, HEAD_BYTES, at)
      const length = head.readUInt32LE()
      if (at + HEAD_BYTES + length > size) break
      const { buffer: page } = await file.read(Buffer.alloc(length), 0, length, at + HEAD_BYTES)
      if (!shortDigestOf(page).equals(head.subarray(4))) break
      if (length === 0) return true
      take(page)
      at += HEAD_BYTES + length
    }
    return false
  } finally {
    await file.close()
  }
}
