import { join } from 'node:path'
import { expect, it } from 'vitest'
import { tempFolder } from '../../../testing/folders.js'
import { Repo } from '../src/index.js'

async function made(config?) {
  const repo = new Repo(join(tempFolder(), 'repo'))
  await repo.init(config)
  return repo
}

it('keeps each setting that it reads once, as Kubo spells it', async () => {
  const { config } = await made({ datastore: { storagemax: '5GB' } })
  expect(await config.get('Datastore.StorageMax')).toBe('5GB')
  await config.set('DATASTORE.storagemax', '6GB')
  await config.set('import', { cidversion: 1 })
  expect(await config.get('datastore.STORAGEMAX')).toBe('6GB')
  expect(
    JSON.stringify(await config.getAll()).match(/"(datastore|storagemax|import|cidversion)":/gi),
  ).toEqual(['Datastore', 'StorageMax', 'Import', 'CidVersion'].map((name) => `"${name}":`))
  await config.delete('import.cidversion')
  expect(await config.get('Import')).toEqual({})
})

it("loses neither the identity nor the stores to an application's own section", async () => {
  const repo = await made({ datastore: { Spec: { type: 'unused' } } })
  const identity = await repo.config.get('Identity')
  await repo.config.set('identity', { user: 'a' })
  await repo.config.delete('identity')
  await repo.config.set('datastore', { spec: { type: 'unused' } })
  await repo.config.set('DataStore', 'text')
  expect(await repo.config.get('Identity')).toMatchObject(identity)
  expect(await repo.config.get('DataStore')).toBe('text')
  await repo.open()
  await repo.close()
})

it('stores 1,000 levels, and refuses more whether they are in the path or in the value', async () => {
  const { config } = await made()
  const nested = (levels) => JSON.parse('['.repeat(levels) + ']'.repeat(levels))
  await config.set('a', nested(999))
  expect(JSON.stringify(await config.get('a'))).toHaveLength(1998)
  for (const [path, value] of [
    ['a', nested(1000)],
    ['a', nested(100_000)],
    [Array(100_000).fill('b'), 1],
  ])
    await expect(config.set(path, value)).rejects.toThrow('nested more than 1000 levels deep')
})
