import { join } from 'node:path'
import { PartitionedDatastore } from '@stowage/datastore-core'
import { LevelDatastore } from '@stowage/datastore-level'
import { Key } from '@stowage/interface-datastore'

export const CONTENTS = {
  // An identity without its private key, and a key of one byte.
  config: { Identity: { PeerID: '12D3KooWKeptForTests' }, App: { Kept: [1, 'two'] } },
  key: Uint8Array.of(8, 1, 0x12, 1, 7),
  tree: [
    {
      path: 'top/a.txt',
      content: 'A file of more than one block.',
      mode: 0o640,
      mtime: { secs: 1_000_000_000 },
    },
    { path: 'top/inner/é', content: 'é' },
    { path: 'top/link', target: 'a.txt' },
  ],
}

export const PIN = {
  name: 'a name',
  metadata: { owner: 'tests', n: 1 },
  expiresAt: new Date('2999-01-01T00:00Z'),
}

/** Each needs another rule to become a file's name. */
export const ODD_KEYS = [
  ...['/odd/UPPER', '/odd/lower', '/odd/../a b%', '/odd/é'].map((path) => new Key(path)),
  new Key(Uint8Array.of(...new TextEncoder().encode('/odd/'), 0xff, 0)),
]

export const partitionsIn = (folder) =>
  new PartitionedDatastore({
    a: new LevelDatastore(join(folder, 'a')),
    b: new LevelDatastore(join(folder, 'b')),
  })

export const TAG = { metadata: { owner: 'tests', n: 2 }, expiresAt: new Date('2998-01-01T00:00Z') }
