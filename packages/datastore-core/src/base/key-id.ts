import type { Key } from '@stowage/interface-datastore'

/** Stands for a key in a map or a set. Unlike its UTF-8 text, it differs for any two keys. */
export const idOf = (key: Key): string => key.toString('latin1')
