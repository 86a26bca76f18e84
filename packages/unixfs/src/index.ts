export { LimitExceededError } from '@stowage/interface-datastore'
export type { AddEntry, AddOptions } from './add/add.js'
export type { Added } from './add/tree.js'
export type { Content } from './byte-source.js'
export type { Imported, ImportOptions } from './car/import-car.js'
export type { Directory, DirectoryOptions } from './directory/directory.js'
export type { WriteOptions } from './disk/write-tree.js'
export {
  FileSystemError,
  InvalidCarError,
  InvalidUnixFsError,
  PathConflictError,
  WrongTypeError,
} from './errors.js'
export type { Mtime } from './metadata.js'
export type { Link } from './node-format.js'
export type { FileReader } from './read/file-reader.js'
export type { Entry } from './read/listing.js'
export type { Resolved, Stat } from './read/nodes.js'
export type { Path } from './read/path.js'
export { type AddPathOptions, type RangeOptions, type UnixFs, unixfs } from './unixfs.js'
