// Which repo a folder is the backup of.
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { printable, unlessMissing } from '@stowage/datastore-core/internal'
import { flushFolder, localDisk, makeFolderDurably, runOne, runOrThrow } from '@stowage/disk/internal'
import { fieldOf } from '../config/json.js'
import { MoveFailedError } from '../errors.js'
import { BACKUP_FOLDER } from '../files/backup-names.js'
import { hasRepoFolder } from '../files/paths.js'
import { NEVER_COPIED } from '../moving/repo-folder.js'
import type { FolderLeaf } from '../stores/store-kinds.js'

/** A new repo at the same path has another identity, and a copy with the same identity has another path. */
export interface Claim {
  /** The real path of the source. */
  path: string
  peerId: string
  /** The backup's block store. */
  blocks: FolderLeaf
}

const claimFileIn = (folder: string): string => join(folder, BACKUP_FOLDER, 'source.json')

/** Rejects unless the folder is that source's backup, or is empty. It is then `undefined`. */
export async function readClaim(folder: string, source: Claim): Promise<Claim | undefined> {
  const refusal = (text: string): MoveFailedError => new MoveFailedError(printable(text))
  const file = claimFileIn(folder)
  if (!(await hasRepoFolder(folder))) return undefined
  const text = await unlessMissing(readFile(file, 'utf8'))
  if (text === undefined) {
    const other = (await readdir(folder)).find((name) => ![...NEVER_COPIED, 'lost+found'].includes(name))
    if (other === undefined) return undefined
    throw refusal(
      `${folder} is not a backup, and holds other data, such as ${other}. Choose an empty folder.`,
    )
  }
  const claim = parse(text)
  if (claim === undefined) throw refusal(`${file} is damaged. Choose another folder, or remove ${folder}.`)
  if (claim.path === source.path && claim.peerId === source.peerId) return claim
  throw refusal(
    `${folder} is the backup of another repo: ${claim.peerId} at ${claim.path}, not ${source.peerId} at ${source.path}. ` +
      `Are source and target swapped? A repo that was restored by copying still looks like a backup, and this would replace what ${folder} has. ` +
      `If they are not, choose another folder. Only if the source is that same repo, which has moved or has a new identity, correct ${file}.`,
  )
}

function parse(text: string): Claim | undefined {
  try {
    const claim = JSON.parse(text)
    const isBlocks =
      fieldOf(claim.blocks, 'path') === 'blocks' && ['flatfs', 'pack'].includes(claim.blocks.type)
    return isBlocks ? claim : undefined
  } catch {
    return undefined
  }
}

/** Also closes the folder to other users, since only a folder above the source may have kept them from its files. */
export async function writeClaim(folder: string, claim: Claim): Promise<void> {
  const to = claimFileIn(folder)
  const [path, bytes] = [`${to}.new`, Buffer.from(JSON.stringify(claim, null, 2))]
  await runOrThrow({ op: 'chmod', path: folder, mode: 0o700 })
  await makeFolderDurably(join(folder, BACKUP_FOLDER), 0o700)
  await runOne(localDisk, { op: 'unlink', path })
  await runOrThrow({ op: 'write', path, bytes, mode: 0o600, flush: true, to })
  await flushFolder(join(folder, BACKUP_FOLDER))
}
