/**
 * How an editor saved a file that begins with ASCII. In UTF-16 without a byte-order mark, one of the first
 * two bytes is zero. `TextDecoder` drops a mark itself.
 */
export function encodingOf([first, second]: Uint8Array): 'utf-8' | 'utf-16le' | 'utf-16be' {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le'
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be'
  return 'utf-8'
}
