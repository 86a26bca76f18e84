export interface BackupResult {
  /** The backup's folder, as an absolute path. */
  path: string
  /** The moment that it has. */
  time: Date
  /** How many blocks it holds, and their size. */
  blocks: number
  bytes: number
  /** How many blocks this call has copied, and their size. */
  copiedBlocks: number
  copiedBytes: number
  /** How many blocks it has removed from the backup, because nothing keeps them any more. */
  removedBlocks: number
}
