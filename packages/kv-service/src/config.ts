import { existsSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { PartitionedDatastore } from '@stowage/datastore-core'
import { checkOptions, InvalidConfigError } from '@stowage/datastore-core/internal'
import { HistoryDatastore } from '@stowage/datastore-history'
import { LevelDatastore } from '@stowage/datastore-level'
import { TomlTable, tlsIn } from '@stowage/http/internal'
import type { Datastore } from '@stowage/interface-datastore'
import { etcdIn } from './etcd-config.js'
import type { ServeOptions } from './serve.js'

/**
 * The options that a TOML file stands for, or without one those of a LevelDB in `stowage-data`.
 * `data` takes the place of the file's setting. Nothing is opened.
 */
export function readServeConfig(file?: string, overrides: { data?: string | undefined } = {}): ServeOptions {
  checkOptions('the overrides', overrides, { data: 'string' })
  const config = TomlTable.read(file).only(
    'listen',
    'token',
    'tls',
    'max_body',
    'data',
    'history',
    'etcd',
    'partitions',
  )
  const data = resolve(overrides.data ?? (config.path('data', 'stowage-data') as string))
  const [etcd, partitions, history] = [
    config.table('etcd'),
    config.table('partitions'),
    config.flag('history'),
  ]
  const tls = config.table('tls')?.only('cert', 'key')
  if (tls?.names.length === 0) throw config.invalid('tls', 'is empty. Add the paths cert and key')
  const common = {
    listen: config.address('listen'),
    token: config.text('token'),
    tls: tlsIn(tls),
    maxBodyBytes: config.bytes('max_body'),
    lockStore: new LevelDatastore(join(data, 'locks')),
  }

  if (partitions !== undefined) {
    if (etcd !== undefined || history) throw config.invalid('partitions', 'cannot go with etcd or history')
    if (partitions.names.length === 0)
      throw config.invalid('partitions', 'is empty. Add [partitions.NAME] with a path')
    const stores = partitions.names.map((name) => [name, partitionIn(partitions, name)])
    return {
      ...common,
      store: new PartitionedDatastore(Object.fromEntries(stores)),
      // Read afresh, so that one can be added without a restart.
      findPartition(name) {
        const listed = TomlTable.read(file).table('partitions')
        return listed?.names.includes(name) ? partitionIn(listed, name) : undefined
      },
    }
  }
  const store =
    etcd === undefined ? embedded(data, history) : etcdIn(etcd, ...(history ? [] : ['local_reads']))
  return { ...common, store: history ? new HistoryDatastore(store) : store }
}

function partitionIn(partitions: TomlTable, name: string): Datastore {
  const table = partitions.table(name) as TomlTable
  if (table.names.includes('endpoints')) return etcdIn(table)
  const path = table.only('path', 'endpoints').path('path')
  if (path === undefined) throw partitions.invalid(name, 'needs a path or endpoints')
  return new LevelDatastore(path)
}

function embedded(data: string, history: boolean | undefined): Datastore {
  const [own, other] = history ? ['history', 'store'] : ['store', 'history']
  if (!existsSync(join(data, other))) return new LevelDatastore(join(data, own))
  throw new InvalidConfigError(
    `${data} was made ${history ? 'without' : 'with'} history. Set history = ${!history}, or choose another data folder.`,
  )
}
