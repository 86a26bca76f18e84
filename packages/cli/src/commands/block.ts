import { hasherNamed, multihashOf } from '@stowage/dag/internal'
import { hasCode, unlessMissing } from '@stowage/datastore-core/internal'
import type { Repo } from '@stowage/repo'
import { type Command, Option } from 'commander'
import { CID } from 'multiformats/cid'
import { EXIT, Failure } from '../failures.js'
import { allArguments, integer, parseCid, readInput } from '../input.js'
import { define, type Session } from '../session.js'

const CODECS = {
  raw: 0x55,
  'dag-pb': 0x70,
  'dag-cbor': 0x71,
  'dag-json': 0x0129,
  json: 0x0200,
  cbor: 0x51,
  'dag-jose': 0x85,
  'git-raw': 0x78,
  'libp2p-key': 0x72,
}
const MAX_BLOCK_BYTES = 2 ** 21
export const MAX_BIG_BLOCK_BYTES = 2 ** 28

interface PutFlags {
  cidCodec: keyof typeof CODECS
  mhtype: string
  mhlen?: number
  pin?: boolean
  allowBigBlock?: boolean
}

export function blockCommands(program: Command, session: Session): void {
  const { output, signal } = session
  const block = define(
    program,
    'block',
    'Put, get, list and remove single blocks.',
    'stowage block put --help',
  )

  define(
    block,
    'put [files...]',
    'Store each file, or standard input, as one block.',
    'echo hello | stowage block put',
  )
    .addOption(
      new Option('--cid-codec <name>', 'what the bytes are').choices(Object.keys(CODECS)).default('raw'),
    )
    .option('--mhtype <name>', "the hash: any of Kubo's", 'sha2-256')
    .option('--mhlen <bytes>', 'the length of the hash, where -1 is its usual one', integer)
    .option('--pin', 'pin it')
    .option('--allow-big-block', 'take more than the 2 MiB that IPFS nodes exchange')
    .action((files: string[], { cidCodec, mhtype, mhlen, pin, allowBigBlock }: PutFlags) =>
      session.changing(async (repo) => {
        const hasher = hasherNamed(mhtype)
        for (const file of files.length > 0 ? files : ['-']) {
          const bytes = allowBigBlock
            ? await readInput(file, signal, MAX_BIG_BLOCK_BYTES)
            : await readInput(file, signal, MAX_BLOCK_BYTES, ' Use stowage add, or pass --allow-big-block.')
          const cid = CID.createV1(
            CODECS[cidCodec],
            await multihashOf(hasher, bytes, mhlen === -1 ? undefined : mhlen),
          )
          // Another process may be collecting garbage.
          const hold = repo.hold()
          await repo.blocks.put(cid, bytes, { hold, signal })
          if (pin) await repo.pins.add(cid, { signal })
          hold.release()
          await output.result({ cid, size: bytes.length }, String(cid))
        }
      }),
    )

  define(block, 'get <cid>', "Print a block's bytes.", 'stowage block get CID > block.bin').action(
    (text: string) =>
      session.reading(async (repo) => output.write(await repo.blocks.get(parseCid(text), { signal }))),
  )

  define(block, 'stat <cid>', "Print a block's size.", 'stowage block stat CID').action((text: string) =>
    session.reading(async (repo) => {
      const cid = parseCid(text)
      const size = await repo.blocks.getSize(cid, { signal })
      await output.result({ cid, size }, `Key: ${cid}`, `Size: ${size}`)
    }),
  )

  define(block, 'ls', 'List all blocks, as raw CIDs.', 'stowage block ls | wc -l').action(() =>
    session.reading(async (repo) => {
      for await (const cid of repo.blocks.list({ signal })) await output.result({ cid }, String(cid))
    }),
  )

  define(block, 'rm [cids...]', 'Remove blocks that are not pinned.', 'stowage block rm CID')
    .option('-f, --force', 'pass over blocks that are not there')
    .option('-q, --quiet', 'print nothing')
    .option('--even-if-pinned', 'remove pinned blocks too, which breaks their pins')
    .action(async (given: string[], flags: { force?: boolean; quiet?: boolean; evenIfPinned?: boolean }) => {
      const cids = await allArguments(given, signal, 'a CID')
      await session.changing(async (repo) => {
        for (const text of cids) {
          const cid = parseCid(text)
          if ((await storedSize(repo, cid)) !== undefined) {
            await repo.blocks.delete(cid, { force: flags.evenIfPinned, signal })
            if (!flags.quiet) await output.result({ cid }, `removed ${cid}`)
          } else if (!flags.force)
            throw new Failure(`There is no block ${cid} in repo ${repo.path}.`, EXIT.notFound)
        }
        if (!flags.quiet) await session.remarkOnCompaction(repo)
      })
    })
}

/** An empty file in the place of a block is there, although `has` says no. */
export async function storedSize(repo: Repo, cid: CID): Promise<number | undefined> {
  try {
    return await unlessMissing(repo.blocks.getSize(cid))
  } catch (error) {
    if (hasCode(error, 'ERR_DAMAGED_BLOCK')) return 0
    throw error
  }
}
