import type { Datastore, Key, KeyLike } from '@stowage/interface-datastore'
import type { Scan, Selection } from '../base/store-types.js'
import { checkStore, segmentCount, toKey } from '../checks/arguments.js'
import { latin1Of, RANGE_FIELDS, within } from '../query/bounds.js'
import { prefixLength, ROOT, withoutPrefix } from './key-prefix.js'
import { type Region, type Router, RoutingDatastore } from './routing-datastore.js'
import { narrowestShape } from './wrapper-datastore.js'

/**
 * The part of a store beneath one key: under `/app`, the key `/a` is the store's `/app/a`.
 *
 * `open`, `close`, `diskUsage` and maintenance concern the whole store beneath.
 */
export class NamespaceDatastore extends RoutingDatastore {
  /** With `readOnly`, every write through this wrapper is refused. */
  constructor(store: Datastore, prefix: KeyLike, options: { readOnly?: boolean | undefined } = {}) {
    NamespaceDatastore.checkOptions('NamespaceDatastore', options, { readOnly: 'boolean' })
    super(namespaceRouter(checkStore(store, 'NamespaceDatastore'), toKey(prefix)), options)
  }
}

function namespaceRouter(store: Datastore, namespace: Key): Router {
  const { minSegments = 0, maxBytes = Infinity, textOnly, partitioned } = store.keyShape ?? {}
  const keyShape = narrowestShape([
    {
      minSegments: minSegments - segmentCount(namespace),
      maxBytes: maxBytes - prefixLength(namespace),
      textOnly,
      partitioned: partitioned && namespace.equals(ROOT),
    },
  ])
  // A prefix is text, so it cannot be passed down beneath a namespace that is not.
  const isText = latin1Of(namespace.toString()) === namespace.toString('latin1')
  const region = (selection: Selection): Region => ({
    store,
    selection: isText ? selection : { ...selection, prefix: undefined },
    exact: isText,
    reveal: (key) => withoutPrefix(key, namespace),
  })

  return {
    stores: [store],
    keepsOrder: true,
    showsAll: namespace.equals(ROOT),
    keepsKeys: namespace.equals(ROOT),
    keyShape,
    route: (key) => ({ store, key: namespace.child(key) }),
    regions(scan) {
      if (namespace.equals(ROOT)) return [region(scan.selection)]
      const regions = [region(selectionWithin(namespace, scan))]
      // The key `/` is the store's `/app`, which other keys such as `/app-x` separate from `/app/…`.
      if (within(ROOT, scan) && !keyShape.minSegments) {
        regions.push(region({ range: { gte: namespace, lte: namespace } }))
      }
      return regions
    },
  }
}

function selectionWithin(namespace: Key, { selection: { prefix, under, range } }: Scan): Selection {
  const selection: Selection = { under: namespace.child(under ?? ROOT) }
  if (prefix !== undefined) selection.prefix = namespace.toString() + prefix
  if (range !== undefined) {
    selection.range = Object.fromEntries(
      RANGE_FIELDS.map((at) => [at, range[at] && namespace.child(range[at])]),
    )
  }
  return selection
}

/** A store that is opened through a wrapper stays open when its other wrappers close. */
export function openerOf(store: Datastore): NamespaceDatastore {
  return new NamespaceDatastore(store, ROOT)
}
