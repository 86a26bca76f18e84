import type { Output } from './output.js'
import { plural } from './session.js'

/** Runs a copy, and then says how many of its blocks could not be checked. */
export async function tellingUnchecked<T>(
  output: Output,
  copy: (onUnchecked: () => void) => Promise<T>,
): Promise<T> {
  let unchecked = 0
  const result = await copy(() => void unchecked++)
  output.endProgress()
  if (unchecked > 0)
    output.error(
      { unchecked },
      `Copied ${plural(unchecked, 'block')} without a check: the hash function is unknown.`,
    )
  return result
}
