import { type Datastore, InvalidParametersError, type Key, type KeyLike } from '@stowage/interface-datastore'
import type { Scan, Selection } from '../base/store-types.js'
import { checkStore, toKey } from '../checks/arguments.js'
import { describeKey } from '../checks/failure.js'
import { boundsOf, latin1Of, RANGE_FIELDS } from '../query/bounds.js'
import { prefixLength, ROOT, withoutPrefix } from './key-prefix.js'
import { type Region, type Router, RoutingDatastore } from './routing-datastore.js'
import { narrowestShape } from './wrapper-datastore.js'

export interface Mount {
  prefix: KeyLike
  datastore: Datastore
}

/**
 * Puts stores side by side under key prefixes, as go-datastore does.
 *
 * A key goes to the most specific mount that is its strict ancestor, without that prefix. Keys that a less
 * specific store holds in the same place are hidden. With no mount, a key is absent and cannot be put.
 */
export class MountDatastore extends RoutingDatastore {
  constructor(mounts: readonly Mount[]) {
    super(mountRouter(mounts))
  }
}

function mountRouter(given: readonly Mount[]): Router {
  if (!Array.isArray(given))
    throw new InvalidParametersError('MountDatastore takes an array of { prefix, datastore }.')
  const mounts = given
    .map((mount) => ({ prefix: toKey(mount?.prefix), store: checkStore(mount.datastore, 'MountDatastore') }))
    .sort((a, b) => prefixLength(b.prefix) - prefixLength(a.prefix))
  const twice = mounts.find((mount) =>
    mounts.some((other) => other !== mount && other.prefix.equals(mount.prefix)),
  )
  if (twice !== undefined) {
    throw new InvalidParametersError(
      `Two stores are mounted at ${describeKey(twice.prefix)}. Keep one of them.`,
    )
  }

  const mountOf = (key: Key) => mounts.find(({ prefix }) => prefix.isAncestorOf(key) || prefix.equals(ROOT))

  return {
    stores: mounts.map(({ store }) => store),
    keepsOrder: true,
    keyShape: narrowestShape(
      mounts.map(({ prefix, store: { keyShape } }) => ({
        ...keyShape,
        minSegments: prefix.equals(ROOT) ? keyShape?.minSegments : 0,
        maxBytes: (keyShape?.maxBytes ?? Infinity) + prefixLength(prefix),
      })),
    ),
    route(key) {
      const mount = mountOf(key)
      return mount && { store: mount.store, key: withoutPrefix(key, mount.prefix) }
    },
    regions(scan) {
      const covered = (prefix: Key): boolean => overlap(scan, prefix) === 'scan within mount'
      const innermost = mounts.find(({ prefix }) => covered(prefix))
      return mounts
        .filter((mount) => mount === innermost || overlap(scan, mount.prefix) === 'partial')
        .map((mount, _, reached): Region => {
          const { prefix, store } = mount
          return {
            store,
            selection: prefix.equals(ROOT) ? scan.selection : selectionBeneath(prefix, scan.selection),
            exact: !reached.some((other) => prefix.isAncestorOf(other.prefix)),
            reveal(inner) {
              const key = prefix.child(inner)
              return mountOf(key) === mount ? key : undefined
            },
          }
        })
    },
  }
}

/** A scan that lies wholly within one mount leaves the less specific ones alone. */
function overlap(scan: Scan, prefix: Key): 'none' | 'partial' | 'scan within mount' {
  const { start, end } = boundsOf(prefix.equals(ROOT) ? {} : { under: prefix })
  if (scan.end <= start || scan.start >= end) return 'none'
  return scan.start >= start && scan.end <= end ? 'scan within mount' : 'partial'
}

/**
 * A selection in the keys of the store at `mount`. The selection overlaps the mount, so a condition that
 * does not reach inside it holds for all of its keys.
 */
function selectionBeneath(mount: Key, { prefix, under, range }: Selection): Selection {
  const inside = (key: Key | undefined): Key | undefined =>
    key !== undefined && mount.isAncestorOf(key) ? withoutPrefix(key, mount) : undefined
  // `under: ROOT` leaves out the store's own root key, which would come out as the mount's prefix.
  const selection: Selection = { under: inside(under) ?? ROOT }
  if (prefix !== undefined && latin1Of(prefix).length > prefixLength(mount)) {
    selection.prefix = prefix.slice(mount.toString().length)
  }
  if (range !== undefined)
    selection.range = Object.fromEntries(RANGE_FIELDS.map((at) => [at, inside(range[at])]))
  return selection
}
