// The calls that the owner runs for the processes of a shared repo, itself included.

import { keyOf } from '@stowage/dag/internal'
import type { Write } from '@stowage/datastore-core'
import { addWrite, batchFor, sameValue, unlessAbsent } from '@stowage/datastore-core/internal'
import { type AbilityMethods, type AbortOptions, type Datastore, Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { DeleteOptions, PutOptions } from '../blocks/block-types.js'
import type { LocalRepo } from '../lifecycle/local-repo.js'
import type { StoreName } from '../lifecycle/repo-calls.js'
import type { PinOptions } from '../pinning/pin-options.js'
import type { UnpinOptions } from '../pinning/pins.js'
import type { Pin } from '../pins/list-pins.js'
import { hasExpired } from '../pins/pin-format.js'
import { readablePartOf } from '../pins/pin-reader.js'
import type { LookOptions } from '../pins/pinned-blocks.js'
import type { Hold, HoldOptions } from '../retention/hold.js'
import type { DeleteTagOptions, SetTagOptions } from '../tags/tags.js'

export type LoopName = 'gc' | 'verify'
/** The calls of a store that change no key. */
export type StoreUpkeep = 'sync' | 'diskUsage' | 'quickCount' | 'check' | 'scrub' | 'collectGarbage'
/** What a change concerns. Changes that concern the same thing run one at a time. */
export type Subjects = [kind: StoreName | 'blocks' | 'pins' | 'tags', keys: Key[]]

type WriteArgs = [store: StoreName, conditions: Write[], writes: Write[]]

/** What a call can use beside its arguments. */
export interface Context {
  repo: LocalRepo
  /** The next group of a loop, which is begun if the owner does not know it. `undefined` at its end. */
  next(loop: number, name: LoopName, options: AbortOptions): Promise<unknown[] | undefined>
  endLoop(loop: number): Promise<void>
  takeTurn(name: string, options: AbortOptions & { hold?: Hold }): Promise<void>
}

type Step<Args extends unknown[], Options, Result> = (
  context: Context,
  args: Args,
  options: Options,
) => Promise<Result>

export interface Call<Args extends unknown[] = unknown[], Options = object, Result = unknown> {
  run: Step<Args, Options, Result>
  /** Present for a change that has to take effect once. Any other call is simply made again after a takeover. */
  subjects?(args: Args): Subjects
  /** Whether the change's condition holds. If not, `run` changes nothing. */
  applies?: Step<Args, Options, boolean>
  /** Completes a change whose condition held, and which may have been applied already. The default is `run`. */
  repeat?: Step<Args, Options, Result>
  /** The DAGs that the change is to keep. They are held while it waits for its turn, since GC knows only of pins that have begun. */
  roots?(args: Args): CID[]
  /** For a write that may be made twice, but must not overtake a change to these subjects. */
  follows?(args: Args): Subjects
  /** Whether a closing owner ends the call and leaves it to the next one, rather than wait for it. */
  canWait?: boolean
  /** Whether the result can be large, so that only a few of these run at once. */
  isBulky?: boolean
}

const call = <Args extends unknown[], Options, Result>(
  definition: Call<Args, Options, Result>,
): Call<Args, Options, Result> => definition

const blocksOf = ([cids]: [CID[], ...unknown[]]): Subjects => ['blocks', cids.map(keyOf)]
const pinsOf = (cids: CID[]): Subjects => ['pins', cids.map(keyOf)]
/** The name has not been checked yet, and not every text makes a key. */
const tagOf = ([name]: [string, ...unknown[]]): Subjects => [
  'tags',
  [Key.fromBinary(Buffer.from(typeof name === 'string' ? name : ''))],
]

async function hasOwnPin({ repo }: Context, cid: CID, name?: string): Promise<boolean> {
  const pins = (await repo.opening().pinReader.find(cid)).map(readablePartOf)
  return pins.some((pin) => name === undefined || pin.name === name)
}

async function tagIs(
  { repo }: Context,
  name: string,
  expected: SetTagOptions['expected'],
  exists?: true,
): Promise<boolean> {
  const tag = await unlessAbsent(() => repo.tags.get(name))
  if (tag === undefined) return !exists && !expected
  return expected === undefined || (expected !== null && tag.cid.toV1().equals((expected as CID).toV1()))
}

async function conditionsHold(store: Datastore, conditions: Write[]): Promise<boolean> {
  for (const { key, value } of conditions)
    if (!sameValue((await unlessAbsent(() => store.get(key))) ?? null, value)) return false
  return true
}

/** A lone write goes as such, since one to a root of Helia's is then atomic with its tag. */
async function write(store: Datastore, writes: Write[], options: AbortOptions): Promise<true> {
  const [only] = writes
  if (only !== undefined && writes.length === 1)
    await (only.value === null ? store.delete(only.key, options) : store.put(only.key, only.value, options))
  else {
    const batch = batchFor(store)
    for (const one of writes) addWrite(batch, one)
    await batch.commit(options)
  }
  return true
}

const NOTHING_FREED = { freed: 0 }

export const CALLS = {
  putBlocks: call({
    follows: blocksOf,
    run: ({ repo }, [cids, values]: [CID[], Uint8Array[]], options: PutOptions) =>
      repo.blocks.putAll(
        cids.map((cid, at) => ({ cid, bytes: values[at] as Uint8Array })),
        options,
      ),
  }),
  deleteBlocks: call({
    subjects: blocksOf,
    async run({ repo }, [cids]: [CID[]], options: DeleteOptions) {
      for await (const _ of repo.blocks.deleteMany(cids, options));
    },
  }),
  deleteGarbage: call({
    subjects: blocksOf,
    run: ({ repo }, [cids]: [CID[]], options: AbortOptions) => repo.blocks.deleteGarbage(cids, options),
  }),
  touchBlock: call({
    run: ({ repo }, [cid]: [CID], options: AbortOptions) => repo.blocks.touch(cid, options),
  }),
  syncBlocks: call({ run: ({ repo }, _: [], options: AbortOptions) => repo.blocks.sync(options) }),

  addToHold: call({
    run: async (_, [cid]: [CID], { hold, ...options }: HoldOptions & { hold?: Hold }) =>
      await hold?.add(cid, options),
  }),
  takeTurn: call({
    canWait: true,
    run: (context, [name]: [string], options: AbortOptions & { hold?: Hold }) =>
      context.takeTurn(name, options),
  }),

  addPins: call({
    subjects: ([cids]: [CID[]]) => pinsOf(cids),
    roots: ([cids]) => cids,
    run: ({ repo }, [cids]: [CID[]], options: PinOptions) => repo.pins.addAll(cids, options),
  }),
  addPinsUpToFault: call({
    subjects: ([cids]: [CID[]]) => pinsOf(cids),
    roots: ([cids]) => cids,
    async run({ repo }, [cids]: [CID[]], options: PinOptions): Promise<{ pins: Pin[]; error?: unknown }> {
      const pins: Pin[] = []
      try {
        for await (const pin of repo.pins.addMany(cids, options)) pins.push(pin)
        return { pins }
      } catch (error) {
        return { pins, error }
      }
    },
  }),
  updatePin: call({
    subjects: pinsOf,
    roots: ([, to]: [CID, CID]) => [to],
    run: ({ repo }, [from, to]: [CID, CID], options: AbortOptions) => repo.pins.update(from, to, options),
    applies: async ({ repo }, [from]) =>
      (await repo.opening().pinReader.find(from)).some((pin) => !hasExpired(readablePartOf(pin))),
    async repeat(context, [from, to], options) {
      const { pins } = context.repo
      // An update of a pin to itself gives that pin.
      return await pins.update((await hasOwnPin(context, from)) ? from : to, to, options)
    },
  }),
  removePin: call({
    subjects: pinsOf,
    run: ({ repo }, [cid]: [CID], options: UnpinOptions) => repo.pins.rm(cid, options),
    applies: async (context, [cid], { helia, name }) =>
      helia === true || (await hasOwnPin(context, cid, name)),
    repeat: async (context, [cid], options) =>
      options.helia || (await hasOwnPin(context, cid, options.name))
        ? await context.repo.pins.rm(cid, options)
        : NOTHING_FREED,
  }),
  isPinned: call({
    run: ({ repo }, [cid]: [CID], options: LookOptions) => repo.pins.isPinned(cid, options),
  }),
  doubt: call({ run: ({ repo }, _: [], options: AbortOptions) => repo.pins.doubt(options) }),
  confirm: call({ subjects: () => pinsOf([]), run: ({ repo }, _: []) => repo.pins.confirm() }),

  setTag: call({
    subjects: tagOf,
    roots: ([, cid]: [string, CID]) => [cid],
    run: ({ repo }, [name, cid]: [string, CID], options: SetTagOptions) => repo.tags.set(name, cid, options),
    applies: async (context, [name], { expected }) =>
      expected === undefined || (await tagIs(context, name, expected)),
    repeat: ({ repo }, [name, cid], options) => repo.tags.set(name, cid, { ...options, expected: undefined }),
  }),
  deleteTag: call({
    subjects: tagOf,
    run: ({ repo }, [name]: [string], options: DeleteTagOptions) => repo.tags.delete(name, options),
    applies: (context, [name], { expected }) => tagIs(context, name, expected, true),
    repeat: async ({ repo }, [name], options) =>
      (await unlessAbsent(() => repo.tags.delete(name, { ...options, expected: undefined }))) ??
      NOTHING_FREED,
  }),
  getTag: call({ run: ({ repo }, [name]: [string], options: AbortOptions) => repo.tags.get(name, options) }),

  write: call({
    subjects: ([name, conditions, writes]: WriteArgs) => [
      name,
      [...conditions, ...writes].map(({ key }) => key),
    ],
    run: async ({ repo }, [name, conditions, writes]: WriteArgs, options: AbortOptions) =>
      (await conditionsHold(repo.store(name), conditions)) &&
      (await write(repo.store(name), writes, options)),
    applies: ({ repo }, [name, conditions]) => conditionsHold(repo.store(name), conditions),
    repeat: ({ repo }, [name, , writes], options) => write(repo.store(name), writes, options),
  }),
  get: call({
    isBulky: true,
    run: ({ repo }, [name, key]: [StoreName, Key], options: AbortOptions) =>
      unlessAbsent(() => repo.store(name).get(key, options)),
  }),
  getSize: call({
    run: ({ repo }, [name, key]: [StoreName, Key], options: AbortOptions) =>
      unlessAbsent(() => repo.store(name).getSize(key, options)),
  }),
  statEntry: call({
    run: ({ repo }, [name, key]: [StoreName, Key], options: AbortOptions) =>
      unlessAbsent(() =>
        (repo.store(name) as Datastore & AbilityMethods['statEntry']).statEntry(key, options),
      ),
  }),
  upkeep: call({
    run: ({ repo }, [name, method]: [StoreName, StoreUpkeep], options: AbortOptions) =>
      (repo.store(name) as unknown as Record<StoreUpkeep, (options: AbortOptions) => Promise<unknown>>)[
        method
      ](options),
  }),

  stat: call({ run: ({ repo }, _: [], options: AbortOptions) => repo.stat(options) }),
  next: call({
    canWait: true,
    run: (context, [loop, name]: [number, LoopName], options: AbortOptions) =>
      context.next(loop, name, options),
  }),
  endLoop: call({ run: (context, [loop]: [number]) => context.endLoop(loop) }),
}

export type CallName = keyof typeof CALLS
export type ArgsOf<Name extends CallName> = Parameters<(typeof CALLS)[Name]['run']>[1]
export type ResultOf<Name extends CallName> = Awaited<ReturnType<(typeof CALLS)[Name]['run']>>

export const callNamed = (name: CallName): Call => CALLS[name] as unknown as Call
