// The pins and tags of a shared repo. What could change on its way to the owner is checked and copied here.
import type { CidLike } from '@stowage/dag'
import { toCid } from '@stowage/dag/internal'
import { kindOf, toOptions } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { checkedDetails, type PinOptions, wantedPin } from '../pinning/pin-options.js'
import type { Pins } from '../pinning/pins.js'
import type { Pin } from '../pins/list-pins.js'
import type { LookOptions } from '../pins/pinned-blocks.js'
import type { DeleteTagOptions, Tags } from '../tags/tags.js'
import type { CallOptions } from './caller.js'
import type { Member } from './member.js'
import { readLoop } from './readers.js'
import { inCalls } from './shared-blocks.js'

function pinOptions({ holds }: Member, options: PinOptions = {}): CallOptions | undefined {
  toOptions(options)
  const { type: _, ...details } = wantedPin(options)
  return holds.forCall({ ...options, ...details })
}

function withExpected<Options extends DeleteTagOptions>(options: Options): Options {
  const { expected } = options
  return expected === undefined || expected === null ? options : { ...options, expected: toCid(expected) }
}

export function sharedPins(joined: () => Member): Pins {
  const addAll: Pins['addAll'] = async (cids, options) => {
    const member = joined()
    const sendable = pinOptions(member, options)
    if (!Array.isArray(cids))
      throw new InvalidParametersError(`pins.addAll takes a list of CIDs, not ${kindOf(cids)}.`)
    return await member.caller.call('addPins', [cids.map(toCid)], sendable)
  }
  return {
    addAll,
    add: async (cid, options) => (await addAll([cid], options))[0] as Pin,
    async *addMany(cids, options) {
      const member = joined()
      const sendable = pinOptions(member, options)
      const outcomes = inCalls(
        cids,
        options,
        (cid) => ({ key: toCid(cid) }),
        (group) => member.caller.call('addPinsUpToFault', [group.map(({ key }) => key)], sendable),
      )
      for await (const { pins, error } of outcomes) {
        yield* pins
        if (error !== undefined) throw error
      }
    },
    async update(from, to, options) {
      const { caller, holds } = joined()
      return await caller.call('updatePin', [toCid(from), toCid(to)], holds.forCall(options))
    },
    rm: async (cid, options) => await joined().caller.call('removePin', [toCid(cid)], options),
    async isPinned(cid: CidLike, options?: LookOptions) {
      const sendable = { ...toOptions(options), maxAge: options?.maxAge }
      return await joined().caller.call('isPinned', [toCid(cid)], sendable)
    },
    doubt: async (options) => await joined().caller.call('doubt', [], toOptions(options)),
    confirm: async () => await joined().caller.call('confirm', []),
    ls: (query) =>
      readLoop(
        () => joined().readers,
        ({ pins }) => pins.ls(query),
      ),
    sizes: async (options) => await joined().readers.during(({ pins }) => pins.sizes(options)),
  }
}

export function sharedTags(joined: () => Member): Tags {
  return {
    async set(name, cid, options = {}) {
      const { caller, holds } = joined()
      toOptions(options)
      const sendable = { ...withExpected(options), ...checkedDetails('tag', options) }
      return await caller.call('setTag', [name, toCid(cid)], holds.forCall(sendable))
    },
    get: async (name, options) => await joined().caller.call('getTag', [name], options),
    delete: async (name, options = {}) =>
      await joined().caller.call('deleteTag', [name], withExpected(options)),
    list: (query) =>
      readLoop(
        () => joined().readers,
        ({ tags }) => tags.list(query),
      ),
  }
}
