import { checkOptions } from '@stowage/datastore-core/internal'
import { TomlTable, tlsIn } from '@stowage/http/internal'
import { etcdIn } from '@stowage/kv-service/internal'
import { Repo } from '@stowage/repo'
import { naming, type PeerOptions } from './options.js'

const LISTENERS = ['api', 'pinning', 'proxy', 'peers', 'gateway']

/** The options that a TOML file stands for. `data` takes the place of the file's setting. Nothing is opened. */
export function readPeerConfig(file?: string, overrides: { data?: string | undefined } = {}): PeerOptions {
  checkOptions('the overrides', overrides, { data: 'string' })
  const config = TomlTable.read(file).only(
    ...['name', 'data', 'repo', 'kubo', 'secret', 'token', 'advertise', 'listen', 'etcd', 'max_upload'],
    ...[
      'replication_min',
      'replication_max',
      'allocate_by',
      'peer_timeout',
      'stall_timeout',
      'resync_interval',
    ],
    ...['tls', 'public_gateway', 'fetch_from', 'allowed_origins', 'scrub_interval', 'scrub_rate'],
  )
  const [repo, etcd, listen] = [
    config.path('repo'),
    config.table('etcd'),
    config.table('listen')?.only(...LISTENERS),
  ]
  const tls = config.table('tls')?.only('cert', 'key', 'ca')
  return {
    name: config.text('name'),
    data: overrides.data ?? config.path('data', 'stowage-cluster'),
    repo: repo === undefined ? undefined : new Repo(repo, { shared: true }),
    kubo: config.text('kubo'),
    etcd: etcd && naming('[etcd]', () => etcdIn(etcd)),
    secret: config.text('secret'),
    token: config.text('token'),
    listen: Object.fromEntries(LISTENERS.map((name) => [name, listen?.address(name)])),
    advertise: config.text('advertise'),
    tls: tls && { ...tlsIn(tls), ca: tls.contents('ca') },
    publicGateway: config.flag('public_gateway'),
    fetchFrom: config.texts('fetch_from'),
    allowedOrigins: config.texts('allowed_origins'),
    replicationMin: config.integer('replication_min'),
    replicationMax: config.integer('replication_max'),
    allocateBy: config.text('allocate_by') as PeerOptions['allocateBy'],
    peerTimeout: config.milliseconds('peer_timeout'),
    stallTimeout: config.milliseconds('stall_timeout'),
    resyncInterval: config.milliseconds('resync_interval'),
    scrubInterval: config.milliseconds('scrub_interval'),
    scrubRate: config.bytes('scrub_rate'),
    maxUploadBytes: config.bytes('max_upload'),
  }
}
