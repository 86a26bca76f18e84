import type { Mutex } from '@stowage/datastore-core/internal'
import { quote, unlessMissing } from '@stowage/datastore-core/internal'
import {
  type Datastore,
  InvalidKeyError,
  InvalidValueError,
  Key,
  NotFoundError,
  supports,
} from '@stowage/interface-datastore'
import { varint } from 'multiformats'
import { KeyExistsError } from '../errors.js'

const FILE_PREFIX = '/key_'
/** What fits a file name of 255 bytes once it is encoded. */
const MAX_NAME_BYTES = 156

/** Kubo's named keys, as `ipfs key` shows them. A key is a libp2p PrivateKey protobuf, stored unencrypted. */
export interface Keystore {
  /** Rejects with `KeyExistsError` rather than replace a key. */
  put(name: string, privateKey: Uint8Array): Promise<void>
  get(name: string): Promise<Uint8Array>
  has(name: string): Promise<boolean>
  /** An absent key is fine. */
  delete(name: string): Promise<void>
  /** The names, in no set order. `self` is not among them: it is `Identity.PrivKey` in the config. */
  list(): AsyncIterable<string>
}

/** Changes take their turn in `writes`, which makes "check, then put" one step that `close` waits for. */
export function repoKeystore(repoPath: string, store: () => Datastore, writes: Mutex): Keystore {
  return {
    async put(name, privateKey) {
      const key = keyOf(name)
      if (name === 'self')
        throw new InvalidKeyError('The name "self" stands for the identity in the config. Choose another.')
      if (!isPrivateKey(privateKey)) {
        throw new InvalidValueError(
          `The key ${quote(name)} must be a libp2p PrivateKey protobuf, as privateKeyToProtobuf of @libp2p/crypto gives.`,
        )
      }
      await writes.run(async () => {
        if (!(await putIfAbsent(store(), key, privateKey))) {
          throw new KeyExistsError(
            `Repo ${repoPath} already has a key named ${quote(name)}. Delete it first.`,
          )
        }
        await store().sync()
      })
    },
    async get(name) {
      const privateKey = await unlessMissing(store().get(keyOf(name)))
      if (privateKey === undefined)
        throw new NotFoundError(`Repo ${repoPath} has no key named ${quote(name)}.`)
      return privateKey
    },
    has: async (name) => await store().has(keyOf(name)),
    delete: (name) => writes.run(async () => await store().delete(keyOf(name))),
    async *list() {
      for await (const key of store().queryKeys({ prefix: FILE_PREFIX })) {
        const name = nameOf(key)
        if (name !== undefined) yield name
      }
    },
  }
}

/** Other processes write to a shared repo's store too. */
async function putIfAbsent(store: Datastore, key: Key, value: Uint8Array): Promise<boolean> {
  if (supports(store, 'compareAndSwap')) return await store.compareAndSwap(key, null, value)
  if (await store.has(key)) return false
  await store.put(key, value)
  return true
}

function keyOf(name: string): Key {
  const bytes =
    typeof name === 'string' && !/\p{Surrogate}/u.test(name) ? new TextEncoder().encode(name) : undefined
  if (bytes === undefined || bytes.length === 0 || bytes.length > MAX_NAME_BYTES) {
    throw new InvalidKeyError(`A key's name is text of 1 to ${MAX_NAME_BYTES} bytes, not ${quote(name)}.`)
  }
  return new Key(FILE_PREFIX + Key.fromBinary(bytes).baseNamespace().toLowerCase())
}

/** `undefined` for a file that no name leads to, which Kubo passes over as well. */
function nameOf(key: Key): string | undefined {
  try {
    const bytes = new Key(key.toString().slice(FILE_PREFIX.length).toUpperCase()).toBinary()
    const name = new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes)
    return keyOf(name).equals(key) ? name : undefined
  } catch {
    return undefined
  }
}

/** Checks the envelope only: field 1 is one of four key types, and field 2 is the rest. */
function isPrivateKey(bytes: Uint8Array): boolean {
  try {
    const [length, lengthBytes] = varint.decode(bytes, 3)
    const [typeField, type = Infinity, dataField] = bytes
    const fills = length > 0 && 3 + lengthBytes + length === bytes.length
    return ArrayBuffer.isView(bytes) && typeField === 0x08 && type <= 3 && dataField === 0x12 && fills
  } catch {
    return false
  }
}
