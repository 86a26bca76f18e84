/** Text from a file or a caller, for a message: quoted, short, and safe to print on a terminal. */
export function quote(text: unknown, maxLength = 100): string {
  const whole = String(text)
  return printable(JSON.stringify(whole.length > maxLength ? `${whole.slice(0, maxLength)}…` : whole))
}

export function printable(text: string): string {
  return text.replace(/\p{C}/gu, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`)
}
