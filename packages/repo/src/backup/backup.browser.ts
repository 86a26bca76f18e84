import { NotSupportedError } from '@stowage/interface-datastore'
import type * as inNode from './backup.js'

export const backup: typeof inNode.backup = async () => {
  throw new NotSupportedError('backup() works on folders, so not in a browser. copyTo() works here.')
}
