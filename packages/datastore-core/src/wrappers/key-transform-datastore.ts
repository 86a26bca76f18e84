import {
  type Datastore,
  InvalidParametersError,
  type Key,
  type KeyLike,
  type KeyShape,
} from '@stowage/interface-datastore'
import { checkStore, toKey } from '../checks/arguments.js'
import { type Router, RoutingDatastore } from './routing-datastore.js'

export interface KeyTransform {
  /** The stored key for a key. No two keys may give the same one. */
  convert(key: Key): KeyLike
  /** The key for a stored key, or `undefined` for a stored key that `convert` never gives. */
  invert(key: Key): KeyLike | undefined
}

/**
 * Stores each key under another. A transform can scatter keys anywhere, so every query reads the whole
 * store beneath; `NamespaceDatastore` does not.
 */
export class KeyTransformDatastore extends RoutingDatastore {
  constructor(store: Datastore, transform: KeyTransform) {
    if (typeof transform?.convert !== 'function' || typeof transform.invert !== 'function') {
      throw new InvalidParametersError(
        'KeyTransformDatastore takes a transform of two functions: { convert, invert }.',
      )
    }
    super(transformRouter(checkStore(store, 'KeyTransformDatastore'), transform, store.keyShape ?? {}))
  }
}

export function transformRouter(store: Datastore, transform: KeyTransform, keyShape: KeyShape): Router {
  const convert = (key: Key): Key => toKey(transform.convert(key))
  // A stored key is shown only if `get` would find it there.
  const reveal = (stored: Key): Key | undefined => {
    const inverse = transform.invert(stored)
    const key = inverse === undefined ? undefined : toKey(inverse)
    return key !== undefined && convert(key).equals(stored) ? key : undefined
  }
  return {
    stores: [store],
    keepsOrder: false,
    keyShape,
    route: (key) => ({ store, key: convert(key) }),
    regions: () => [{ store, selection: {}, reveal, exact: false }],
  }
}
