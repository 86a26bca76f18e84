import { code, decode } from '@ipld/dag-json'
import type { Codec } from '../links.js'
import { MAX_SLOW_CID_LENGTH } from '../parse-cid.js'

/** A long link that is not in base32. Its key may be written with an escape. */
const SLOW_LINK = /* @__PURE__ */ new RegExp(
  String.raw`\{\s*"(?:\\?/|\\u002[fF])"\s*:\s*"(?!b)[^"]{${MAX_SLOW_CID_LENGTH + 1}}`,
)

/** The library parses links itself, and would take minutes over a long one in base58. */
export const dagJson: Codec = {
  code,
  decode(bytes) {
    if (bytes.length > MAX_SLOW_CID_LENGTH && SLOW_LINK.test(new TextDecoder().decode(bytes)))
      throw new Error(`it has a link of more than ${MAX_SLOW_CID_LENGTH} characters that is not in base32`)
    return decode(bytes)
  },
}
