import { Key } from '@stowage/interface-datastore'

export const GENERATION_KEY = new Key('/stowage/generation')
export const GENERATION_FILE = new Key('/datastore_generation')
