import { realpathSync } from 'node:fs'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { Repo } from '@stowage/repo'
import { mfs, unixfs } from '@stowage/unixfs'
import { expect, it } from 'vitest'
import { folder, putAll } from '../../testing/dags.js'
import { all, block } from '../../testing/data.js'
import { stowage } from '../../testing/stowage.js'
import { BACKUPS, setSource } from './backups.js'
import { CONTENTS } from './contents.js'
import { LOST_KEY } from './losses.js'
import { describeVersions } from './versions.js'

const rootsOf = async (repo) => ({ pins: await all(repo.pins.ls()), tags: await all(repo.tags.list()) })

describeVersions(
  ({ copyOf, opened, read }) => {
    function backupOf(source, name) {
      const path = copyOf(name)
      setSource(path, realpathSync(source.path))
      return new Repo(path)
    }

    it.each(Object.entries(BACKUPS))('is restored from its %s', async (name, sourceName) => {
      await using source = await opened(Repo, sourceName)
      await using restored = await opened(Repo, name)
      expect(await rootsOf(restored)).toEqual(await rootsOf(source))
      expect(await mfs(restored).root()).toEqual(await mfs(source).root())
      expect(await restored.config.getAll()).toMatchObject(CONTENTS.config)
      expect([await all(restored.verify()), await all(restored.gc())]).toEqual([[], []])
    })

    it.each(Object.entries(BACKUPS))(
      'has its %s continued with only the changes',
      async (name, sourceName) => {
        await using source = await opened(Repo, sourceName)
        await using backup = backupOf(source, name)
        await unixfs(source).add('new')
        await source.pins.rm(block('direct').cid)
        expect(await source.backup(backup.path)).toMatchObject({ copiedBlocks: 1, removedBlocks: 1 })
        await backup.open()
        expect([await rootsOf(backup), await all(backup.verify())]).toEqual([await rootsOf(source), []])
      },
    )

    // Without the record of its blocks, a backup would take the new one for a leftover.
    it.each(['backup', 'packed-backup'])('knows which blocks its %s was given', async (name) => {
      await using source = await opened(Repo, BACKUPS[name])
      await using backup = backupOf(source, name)
      await backup.open()
      await putAll(backup, [block('added')])
      await backup.close()
      await expect(source.backup(backup.path)).rejects.toThrow(/a new block/)
    })

    it('has an export that brings back its pins and tags', async () => {
      await using repo = await opened(Repo, 'packed-repo')
      const roots = await rootsOf(repo)
      for (const { name } of roots.tags) await repo.tags.delete(name)
      for (const { cid } of roots.pins) await repo.pins.rm(cid)
      await repo.close()
      await stowage(['--repo', repo.path, 'pin', 'import'], { input: read('pin-export.ndjson') })
      await repo.open()
      const { pins, tags } = await rootsOf(repo)
      expect([new Set(pins), tags]).toEqual([new Set(roots.pins), roots.tags])
    })

    it('still has its pins in doubt', async () => {
      await using repo = await opened(Repo, 'doubted-repo')
      await expect(all(repo.gc())).rejects.toMatchObject({ reason: 'inherited' })
    })

    it('does not take a pinned DAG for whole that lost a block by force', async () => {
      await using repo = await opened(Repo, 'gapped-repo')
      const [{ cid }] = await all(repo.pins.ls())
      const parent = folder({ cid, bytes: await repo.blocks.get(cid) })
      await putAll(repo, [parent])
      // This loads the link lists, by which a new pin could pass over the DAG.
      await repo.pins.isPinned(block('kept').cid)
      await expect(repo.pins.add(parent.cid)).rejects.toMatchObject({ cid: block('gone').cid })
    })

    it('fails to sync until its lost write is made again', async () => {
      await using store = await opened(FlatfsDatastore, 'lost-write')
      await expect(store.sync()).rejects.toThrow(/LOST\.data/)
      await store.put(LOST_KEY, CONTENTS.key)
      await store.sync()
    })
  },
  { except: '0.1.0' },
)
