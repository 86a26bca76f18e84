// A browser has no users.
import type * as inNode from './hand-back.js'

export const startHandingBack: typeof inNode.startHandingBack = async () => undefined
