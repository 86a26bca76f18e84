import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { tempFolder } from '../testing/folders.js'
import { stowage } from '../testing/stowage.js'
import { thinned } from '../testing/sweeps.js'
import { describeWithKubo, Kubo } from './kubo.js'

const ours = ({ path }, ...args) => stowage(['--repo', path, ...args], { mayFail: true })
const fileOf = ({ path }) => join(path, 'config')

/** Each setting by its path. Kubo writes out many that are not set, which mean the same as absent ones. */
function settingsIn(value, path = '') {
  if (typeof value === 'object' && value !== null)
    return Object.assign(
      {},
      ...Object.entries(value).map(([name, inner]) => settingsIn(inner, `${path}/${name}`)),
    )
  return value === null || path.startsWith('/Identity') ? {} : { [path]: value }
}

describeWithKubo('config beside Kubo', () => {
  const PROFILES = [
    ...[
      'server',
      'test',
      'lowpower',
      'announce-off',
      'announce-off,announce-on',
      'server,local-discovery',
      'randomports',
    ],
    ...[
      'test,server,default-networking',
      'autoconf-off',
      'test,autoconf-on',
      'unixfs-v1-2025',
      'unixfs-v0-2015',
    ],
    ...[
      'legacy-cid-v0',
      'flatfs-measure',
      'flatfs-levelds-measure',
      'flatfs-measure,flatfs',
      'default-datastore',
      'flatfs-levelds',
    ],
  ]
  let unchanged: Array<[string, unknown]> | undefined
  it.each(thinned(PROFILES, 3))('init --profile %s makes the config that Kubo makes', async (profile) => {
    const [mine, theirs] = [1, 2].map(() => new Kubo(join(tempFolder(), 'repo')))
    expect(await ours(mine, 'init', '--profile', profile)).toMatchObject({ code: 0 })
    await theirs.text('init', '--profile', profile)
    const settingsOf = (kubo) => {
      const text = readFileSync(fileOf(kubo), 'utf8')
      // Our flatfs always starts with sync on, and the ports of randomports differ.
      const alike = text.replace('"sync": true', '"sync": false').replace(/tcp\/\d{5}"/g, 'tcp/PORT"')
      return Object.entries(settingsIn(JSON.parse(alike))).filter(([, value]) => value !== '')
    }
    const [got, wanted] = [new Map(settingsOf(mine)), new Map(settingsOf(theirs))]
    // Kubo also writes out plain fields that are false or 0, as they are when absent.
    if (unchanged === undefined) {
      const plain = new Kubo(join(tempFolder(), 'repo'))
      await plain.text('init')
      unchanged = settingsOf(plain)
    }
    for (const [path, value] of unchanged)
      if (!value && !got.has(path) && wanted.has(path)) got.set(path, value)
    expect(Object.fromEntries(got)).toEqual(Object.fromEntries(wanted))
    expect(await mine.text('repo', 'stat')).toContain('NumObjects')
  })

  it.each([
    '"datastore": { "storagemax": "5GB" }',
    '"DATASTORE": { "StorageMax": "5GB", "STORAGEMAX": "6GB" }, "datastore": { "GCPeriod": "2h" }',
    '"Datastore": { "StorageMax": "7GB" }',
    '"Data\\u017ftore": { "\u017ftorageMax": "8GB" }',
    '"datastore": { "storagemax": null }, "Datastore": null',
  ])('a file that ends with %s has one StorageMax for both, before and after a change', async (members) => {
    const kubo = await Kubo.init()
    writeFileSync(fileOf(kubo), readFileSync(fileOf(kubo), 'utf8').replace(/\}\s*$/, `, ${members} }`))
    const both = async () => [
      JSON.parse((await ours(kubo, 'stat', '-H', '--json')).stdout).storageMax,
      (await kubo.json('repo', 'stat')).StorageMax,
    ]
    const [got, wanted] = await both()
    expect(got).toBe(wanted)
    await ours(kubo, 'config', 'Datastore.GCPeriod', '3h')
    expect(await both()).toEqual([wanted, wanted])
    await ours(kubo, 'config', 'Datastore.StorageMax', '1GB')
    expect(await both()).toEqual([1e9, 1e9])
  })

  it('follows Import settings in any case', async () => {
    const kubo = await Kubo.init('unixfs-v1-2025')
    const members = '"import": { "cidversion": null, "UNIXFSRAWLEAVES": false, "unixfschunker": "size-100" }'
    writeFileSync(fileOf(kubo), readFileSync(fileOf(kubo), 'utf8').replace(/\}\s*$/, `, ${members} }`))
    const { stdout } = await ours(kubo, 'add', '-Q', '--use-import-config', fileOf(kubo))
    expect(String(stdout).trim()).toBe(await kubo.text('add', '-Q', fileOf(kubo)))
  })
})
