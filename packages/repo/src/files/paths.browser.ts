// In a browser a path is only a name, and there are no folders.
import { NotSupportedError } from '@stowage/interface-datastore'
import type * as inNode from './paths.js'

export const locate: typeof inNode.locate = (path) => {
  if (globalThis.isSecureContext !== false) return path
  throw new NotSupportedError(
    'A repo needs Web Locks and Web Crypto, which this page lacks. Serve it over https, or from localhost.',
  )
}

export const pathIn: typeof inNode.pathIn = (folder, name) => `${folder}/${name}`
export const pathFrom: typeof inNode.pathFrom = pathIn
export const exists: typeof inNode.exists = async () => false
export const makeFolder: typeof inNode.makeFolder = async () => {}
export const missingFolders: typeof inNode.missingFolders = async () => []
export const removeFolders: typeof inNode.removeFolders = async () => {}
export const readPart: typeof inNode.readPart = async (path) => {
  throw new NotSupportedError(`A browser cannot read the file ${path}.`)
}

/** What is left of the site's quota. */
export const freeBytesAt: typeof inNode.freeBytesAt = async () => {
  const { quota = Infinity, usage = 0 } = await navigator.storage.estimate()
  return quota - usage
}
