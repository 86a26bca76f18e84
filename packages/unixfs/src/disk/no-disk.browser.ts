// Stands for the modules that read and write folders.
import { NotSupportedError } from '@stowage/interface-datastore'

export function entriesAt(): never {
  throw new NotSupportedError('addPath() needs a disk. In a browser, give a File to add() or addAll().')
}

export { entriesAt as absolutePath, entriesAt as sizeAt, entriesAt as systemPath, entriesAt as topNameOf }

export class TreeWriter {
  write(): never {
    throw new NotSupportedError('writeTo() needs a disk. In a browser, use cat() or exportCar().')
  }
}

export const sharedMemory = undefined
