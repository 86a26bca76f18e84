import { InvalidConfigError } from '@stowage/datastore-core/internal'
import { newIdentity } from './identity.js'
import { type Config, fieldOf, isRecord, setField } from './json.js'
import { applyProfiles } from './profiles.js'
import { withKuboSpellings } from './spellings.js'

/** Kubo's word for "use the network's current defaults". */
const AUTO = 'auto'

export function withSpec(config: Config, Spec: Config): Config {
  return { ...config, Datastore: { ...(isRecord(config.Datastore) && config.Datastore), Spec } }
}

/** The settings that `ipfs init` gives a value. Kubo treats the sections that are left out as empty. */
function defaults(Identity: Config, Spec: Config): Config {
  const hosts = ['/ip4/0.0.0.0', '/ip6/::']
  const overUdp = ['webrtc-direct', 'quic-v1', 'quic-v1/webtransport']
  return {
    Identity,
    Datastore: {
      StorageMax: '10GB',
      StorageGCWatermark: 90,
      GCPeriod: '1h',
      Spec,
      HashOnRead: false,
      BloomFilterSize: 0,
    },
    Addresses: {
      Swarm: [
        ...hosts.map((host) => `${host}/tcp/4001`),
        ...hosts.flatMap((host) => overUdp.map((transport) => `${host}/udp/4001/${transport}`)),
      ],
      Announce: [],
      AppendAnnounce: [],
      NoAnnounce: [],
      API: '/ip4/127.0.0.1/tcp/5001',
      Gateway: '/ip4/127.0.0.1/tcp/8080',
    },
    Mounts: { IPFS: '/ipfs', IPNS: '/ipns', MFS: '/mfs' },
    Discovery: { MDNS: { Enabled: true } },
    Routing: { DelegatedRouters: [AUTO] },
    Ipns: { ResolveCacheSize: 128, DelegatedPublishers: [AUTO] },
    Bootstrap: [AUTO],
    Gateway: { HTTPHeaders: {} },
    API: { HTTPHeaders: {} },
    DNS: { Resolvers: { '.': AUTO } },
    Pinning: { RemoteServices: {} },
  }
}

/** The caller's config over the defaults. Objects merge field by field; lists and other values replace. Then come the profiles. */
export async function initialConfig(
  given: Config,
  defaultSpec: Config,
  profiles: readonly string[] = [],
): Promise<Config> {
  const hasIdentity = isRecord(given.Identity) && isIndivisible('/Identity', given.Identity)
  const merged = defaults(hasIdentity ? {} : await newIdentity(), structuredClone(defaultSpec))
  merge(merged, given, '')
  const config = withKuboSpellings(JSON.stringify(merged))
  applyProfiles(config, profiles, defaults({}, defaultSpec))
  const peerId = fieldOf(config.Identity, 'PeerID')
  if (typeof peerId !== 'string' || peerId === '') {
    throw new InvalidConfigError('A given Identity needs its PeerID. Leave Identity out to get a new one.')
  }
  return config
}

function merge(target: Config, source: Config, parentPath: string): void {
  for (const [name, value] of Object.entries(source)) {
    const path = `${parentPath}/${name}`
    const current = fieldOf(target, name)
    if (isRecord(value) && isRecord(current) && !isIndivisible(path, value)) merge(current, value, path)
    else setField(target, name, value)
  }
}

/** Half of one identity or spec and half of another would be neither. */
function isIndivisible(path: string, value: Config): boolean {
  if (path === '/Identity') return 'PeerID' in value || 'PrivKey' in value
  return path === '/Datastore/Spec' && 'type' in value
}
