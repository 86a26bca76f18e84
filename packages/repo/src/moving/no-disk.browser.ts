// Stands for the moves that work on folders.
import { NotSupportedError } from '@stowage/interface-datastore'

const needsDisk = (call: string) => async (): Promise<never> => {
  throw new NotSupportedError(`${call}() works on folders, so not in a browser. copyTo() works here.`)
}

export const convert = needsDisk('convert')
export const importHelia = needsDisk('importHelia')
export const migrateJsIpfs = needsDisk('migrate')
export const salvage = needsDisk('salvage')
