// What a backup keeps at its top beside the repo. The root's store passes over such names.

/** A folder that says whose backup it is, and where the next one is put together. */
export const BACKUP_FOLDER = '.stowage-backup'
/** In BACKUP_FOLDER: a file that is there only if the last run has finished. */
export const BLOCKS_STAMP = 'blocks-stamp'
/** A folder that says what the last finished backup was given. */
export const BACKUP_RECORD = '.stowage-backup-record'
