import { parseShardFun } from '@stowage/datastore-core'
import { quote } from '@stowage/datastore-core/internal'
import { type Config, fieldOf, isRecord } from '../config/json.js'
import { InvalidConfigError, UnsupportedDatastoreError } from '../errors.js'

/** `Datastore.Spec`, reduced to what decides where data lies. This is also the form of `datastore_spec`. */
export type StoreSpec = Leaf | { type: 'mount'; mounts: Array<StoreSpec & { mountpoint: string }> }

export type Leaf =
  | { type: 'flatfs'; path: string; shardFunc: string }
  | { type: 'levelds' | 'pebbleds' | 'badgerds'; path: string }
  /** One that the application passes in. Kubo refuses this type, rather than find the store empty. */
  | { type: 'external' }
  /** In memory. */
  | { type?: undefined }

export type FolderLeaf = Extract<Leaf, { path: string }>

export function specOf(config: Config, configPath: string): StoreSpec {
  const invalid = (where: string, problem: string, cause?: unknown): InvalidConfigError =>
    new InvalidConfigError(`${where} in ${configPath} ${problem}`, { cause })

  const reduce = (node: unknown, where: string): StoreSpec => {
    if (!isRecord(node)) {
      throw invalid(
        where,
        'is missing or not an object. It has to describe the stores, as datastore_spec does.',
      )
    }
    const text = (name: string): string => {
      const value = node[name]
      if (typeof value === 'string' && value !== '') return value
      throw invalid(where, `needs "${name}" as text.`)
    }
    const type = text('type')
    switch (type) {
      case 'measure':
      case 'log':
        return reduce(node.child, `${where}.child`)
      case 'mem':
        return {}
      case 'external':
        return { type }
      case 'levelds':
      case 'pebbleds':
      case 'badgerds':
        return { type, path: text('path') }
      case 'flatfs': {
        const [path, shardFunc] = [text('path'), text('shardFunc')]
        try {
          return { type, path, shardFunc: String(parseShardFun(shardFunc)) }
        } catch (cause) {
          throw invalid(`${where}.shardFunc`, `is wrong: ${(cause as Error).message}`, cause)
        }
      }
      case 'mount': {
        if (!Array.isArray(node.mounts)) throw invalid(where, 'needs "mounts" as a list.')
        const mounts = node.mounts.map((mount, at) => {
          const mountpoint = fieldOf(mount, 'mountpoint')
          if (typeof mountpoint !== 'string')
            throw invalid(`${where}.mounts.${at}`, 'needs "mountpoint" as text.')
          return { ...reduce(mount, `${where}.mounts.${at}`), mountpoint: cleanKey(mountpoint) }
        })
        return { type, mounts: mounts.sort((a, b) => (a.mountpoint < b.mountpoint ? 1 : -1)) }
      }
      default:
        throw unsupported(type, configPath)
    }
  }
  return reduce(fieldOf(config.Datastore, 'Spec'), 'Datastore.Spec')
}

/** The stores of a spec by mount point. Refuses a spec that Stowage cannot serve. */
export function leavesOf(spec: StoreSpec, configPath: string): Map<string, Leaf> {
  const leaves = new Map<string, Leaf>()
  const paths = new Set<string>()
  const add = (node: StoreSpec, mountpoint: string): void => {
    if (node.type === 'pebbleds' || node.type === 'badgerds') throw unsupported(node.type, configPath)
    if (node.type === 'mount') {
      for (const mount of node.mounts) add(mount, cleanKey(mountpoint + mount.mountpoint))
      return
    }
    const path = 'path' in node ? cleanPath(node.path) : undefined
    if (leaves.has(mountpoint) || (path !== undefined && paths.has(path))) {
      throw new InvalidConfigError(
        `Datastore.Spec in ${configPath} has two stores with one mount point or path, at ${quote(mountpoint)}. Give each its own.`,
      )
    }
    if (mountpoint.startsWith('/blocks/'))
      throw unsupported(`${node.type ?? 'mem'} at ${mountpoint}`, configPath)
    if (path !== undefined) paths.add(path)
    const { mountpoint: _, ...leaf } = node as Leaf & { mountpoint?: string }
    leaves.set(mountpoint, leaf)
  }
  add(spec, '/')
  return leaves
}

function unsupported(type: string, configPath: string): UnsupportedDatastoreError {
  return new UnsupportedDatastoreError(
    `Datastore.Spec in ${configPath} asks for a store of type ${quote(type)}. Stowage reads only flatfs, levelds and mem. ` +
      'Make a new repo with the flatfs profile, and move the data with Kubo (ipfs dag export, ipfs dag import).',
  )
}

function cleanKey(key: string): string {
  return cleanPath(`/${key}`)
}

/** As Go cleans a path or a key. */
function cleanPath(path: string): string {
  const root = path.startsWith('/') ? '/' : ''
  const names: string[] = []
  for (const name of path.split('/')) {
    if (name === '..' && (root !== '' || (names.at(-1) ?? '..') !== '..')) names.pop()
    else if (name !== '' && name !== '.') names.push(name)
  }
  return root + names.join('/')
}
