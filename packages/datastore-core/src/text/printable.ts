/**
 * Text from a file or a caller, for a message: quoted, short, and safe to print on a terminal. A value of the wrong
 * type, such as a number, gets no quotes, or it would look like the text that was asked for.
 */
export function quote(text: unknown, maxLength = 100): string {
  if (typeof text === 'bigint') return `${text}n`
  if (text === undefined || text === null || typeof text === 'number' || typeof text === 'boolean')
    return String(text)
  if (Array.isArray(text)) return 'an Array'
  const whole = String(text)
  return printable(JSON.stringify(whole.length > maxLength ? `${whole.slice(0, maxLength)}…` : whole))
}

export function printable(text: string): string {
  return text.replace(/\p{C}/gu, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`)
}
