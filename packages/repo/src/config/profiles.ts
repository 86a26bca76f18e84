// The profiles of `ipfs init`, with the settings that each changes.
import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError, NotSupportedError } from '@stowage/interface-datastore'
import { deleteAt, setAt, valueAt } from './config-path.js'
import type { Config } from './json.js'

/** Values by path. `undefined` removes a setting, and a function is given the value so far. */
type Changes = Record<string, unknown>

/** The address ranges that cannot be reached from the internet. */
const LOCAL_RANGES = [
  ...['10.0.0.0/8', '100.64.0.0/10', '127.0.0.0/8', '169.254.0.0/16', '172.16.0.0/12', '192.0.0.0/24'],
  ...['192.0.2.0/24', '192.168.0.0/16', '198.18.0.0/15', '198.51.100.0/24', '203.0.113.0/24', '240.0.0.0/4'],
  ...['::/3', '::1/128', '100::/64', '2001:2::/48', '2001:db8::/32', 'fc00::/7', 'fe80::/10'],
]
const ANY_LOOPBACK_PORT = '/ip4/127.0.0.1/tcp/0'
const DYNAMIC_PORTS = { first: 49152, count: 16384 }

function localNetworks(areUsed: boolean): Changes {
  const filters = LOCAL_RANGES.map(
    (range) => `/ip${range.includes(':') ? 6 : 4}/${range.replace('/', '/ipcidr/')}`,
  )
  const change = (old: unknown): string[] => {
    const all = [...new Set([...(Array.isArray(old) ? old : []), ...filters])]
    return areUsed ? all.filter((one) => !filters.includes(one)) : all
  }
  return {
    'Addresses.NoAnnounce': change,
    'Swarm.AddrFilters': change,
    'Discovery.MDNS.Enabled': areUsed,
    'Swarm.DisableNatPortMap': !areUsed,
  }
}

function autoConf(isEnabled: boolean, list: string[] | null, resolvers: Config | null): Changes {
  return {
    'AutoConf.Enabled': isEnabled,
    Bootstrap: list,
    'Routing.DelegatedRouters': list,
    'Ipns.DelegatedPublishers': list,
    'DNS.Resolvers': resolvers,
  }
}

function unixFs(cidVersion: number, chunkBytes: number, maxLinks: number, estimation: string): Changes {
  return {
    'Import.CidVersion': cidVersion,
    'Import.UnixFSRawLeaves': cidVersion === 1,
    'Import.UnixFSChunker': `size-${chunkBytes}`,
    'Import.HashFunction': 'sha2-256',
    'Import.UnixFSFileMaxLinks': maxLinks,
    'Import.UnixFSDirectoryMaxLinks': 0,
    'Import.UnixFSHAMTDirectoryMaxFanout': 256,
    'Import.UnixFSHAMTDirectorySizeThreshold': '256KiB',
    'Import.UnixFSHAMTDirectorySizeEstimation': estimation,
    'Import.UnixFSDAGLayout': 'balanced',
    'Import.UnixFSPBNodeFieldOrder': 'links-first',
  }
}

function measured(spec: Config): Config {
  const mounts = (spec.mounts as Config[]).map(({ mountpoint, prefix, ...child }) => ({
    child,
    mountpoint,
    prefix,
    type: 'measure',
  }))
  return { ...spec, mounts }
}

function profilesOver(defaults: Config): Record<string, Changes> {
  const spec = valueAt(defaults, ['Datastore', 'Spec']) as Config
  const [flatfs, measuredFlatfs] = [{ 'Datastore.Spec': spec }, { 'Datastore.Spec': measured(spec) }]
  const unixFsV0 = unixFs(0, 256 * 1024, 174, 'links')
  const port = DYNAMIC_PORTS.first + Math.floor(Math.random() * DYNAMIC_PORTS.count)
  return {
    server: localNetworks(false),
    'local-discovery': localNetworks(true),
    test: {
      ...autoConf(false, [], {}),
      'Addresses.API': ANY_LOOPBACK_PORT,
      'Addresses.Gateway': ANY_LOOPBACK_PORT,
      'Addresses.Swarm': [ANY_LOOPBACK_PORT],
      'Swarm.DisableNatPortMap': true,
      'Routing.LoopbackAddressesOnLanDHT': true,
      'Discovery.MDNS.Enabled': false,
      'AutoTLS.Enabled': false,
    },
    'default-networking': {
      Addresses: defaults.Addresses,
      Bootstrap: ['auto'],
      'AutoConf.Enabled': undefined,
      'AutoConf.URL': undefined,
      'Swarm.DisableNatPortMap': false,
      'Discovery.MDNS.Enabled': true,
      'AutoTLS.Enabled': undefined,
    },
    lowpower: {
      'Routing.Type': 'autoclient',
      'AutoNAT.ServiceMode': 'disabled',
      'Swarm.RelayService.Enabled': false,
      'Swarm.ConnMgr.Type': 'basic',
      'Swarm.ConnMgr.LowWater': 20,
      'Swarm.ConnMgr.HighWater': 40,
      'Swarm.ConnMgr.GracePeriod': '1m0s',
    },
    'announce-off': { 'Provide.Enabled': false, 'Provide.DHT.Interval': '0s' },
    'announce-on': { 'Provide.Enabled': true, 'Provide.DHT.Interval': '22h0m0s' },
    randomports: { 'Addresses.Swarm': [`/ip4/0.0.0.0/tcp/${port}`, `/ip6/::/tcp/${port}`] },
    'autoconf-on': {
      ...autoConf(true, ['auto'], { '.': 'auto' }),
      'AutoConf.URL': (old: unknown) => old ?? 'https://conf.ipfs-mainnet.org/autoconf.json',
    },
    'autoconf-off': autoConf(false, null, null),
    'unixfs-v0-2015': unixFsV0,
    'legacy-cid-v0': unixFsV0,
    'unixfs-v1-2025': unixFs(1, 1024 * 1024, 1024, 'block'),
    'default-datastore': flatfs,
    flatfs,
    'flatfs-levelds': flatfs,
    'flatfs-measure': measuredFlatfs,
    'flatfs-levelds-measure': measuredFlatfs,
  }
}

/** Changes `config` by each profile in turn. Some restore a part of `defaults`. */
export function applyProfiles(config: Config, names: readonly string[], defaults: Config): void {
  if (!Array.isArray(names))
    throw new InvalidParametersError("profiles is a list of names, such as ['server'].")
  const profiles = profilesOver(defaults)
  for (const name of names) {
    if (!Object.hasOwn(profiles, name)) throw noProfile(name, Object.keys(profiles))
    for (const [path, change] of Object.entries(profiles[name] as Changes)) {
      const at = path.split('.')
      const value = typeof change === 'function' ? change(valueAt(config, at)) : structuredClone(change)
      if (value === undefined) deleteAt(config, at)
      else setAt(config, at, value)
    }
  }
}

function noProfile(name: string, known: string[]): Error {
  const store = /^(?:flatfs-(?=pebble))?(pebble|badger)ds(?:-measure)?$/.exec(name)?.[1]
  return store === undefined
    ? new InvalidParametersError(`There is no profile ${quote(name)}. Use ${known.join(', ')}.`)
    : new NotSupportedError(
        `The profile ${name} keeps data in ${store}, which Stowage can read but not write. Leave it out, or use ipfs init.`,
      )
}
