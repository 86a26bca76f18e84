// Kubo's ignore rules look like git's, but select other files, so no library for .gitignore fits. Kubo rewrites a rule
// into a regular expression of Go's, and tests each name alone, without its folders. re2js has Go's syntax.
import { hasEscapedBytes } from '@stowage/datastore-core/internal'

/** Stands for a star that later rewrites leave alone. A rule that has this very text gets a star there, in Kubo too. */
const KEPT_STAR = '#$~'

/** In this order. Every other character keeps the meaning that it has in a regular expression. */
const REWRITES: ReadonlyArray<[from: string, to: string]> = [
  ['.', '\\.'],
  ['/**/', '(/|/.+/)'],
  ['**/', `(|.${KEPT_STAR}/)`],
  ['/**', `(|/.${KEPT_STAR})`],
  ['\\*', `\\${KEPT_STAR}`],
  ['*', '([^/]*)'],
  ['?', '\\?'],
  [KEPT_STAR, '*'],
]

function expressionOf(pattern: string): string {
  const anchored = /^(?!\/).*[^/+]\/.*\*\./s.test(pattern) ? `/${pattern}` : pattern
  const body = REWRITES.reduce(
    (text, [from, to]) => text.split(from).join(to),
    anchored.replace(/^\/(?=\*\*\/)/, ''),
  )
  const start = body.startsWith('/') ? `^(|/)${body.slice(1)}` : `^(|.*/)${body}`
  return `${start}${body.endsWith('/') ? '(|.*)' : '(|/.*)'}$`
}

/** The test of whether a name is left out. The last rule that matches decides, and one that begins with `!` keeps. */
export async function ignoreTest(lines: readonly string[]): Promise<(name: string) => boolean> {
  if (lines.length === 0) return () => false
  const { RE2JS, RE2JSSyntaxException } = await import('re2js')
  const rules = lines.flatMap((line) => {
    const rule = line.replace(/\r+$/, '').replace(/^ +| +$/g, '')
    // Kubo passes over a rule that it cannot compile, as it cannot one that is not UTF-8.
    if (rule === '' || line.startsWith('#') || hasEscapedBytes(rule)) return []
    try {
      return {
        ignores: !rule.startsWith('!'),
        expression: RE2JS.compile(expressionOf(rule.replace(/^!?[#!]?/, ''))),
      }
    } catch (error) {
      if (error instanceof RE2JSSyntaxException) return []
      throw error
    }
  })
  return (name) => {
    // Go reads each byte that is not UTF-8 as this character.
    const text = name.replace(/\p{Surrogate}/gu, '\ufffd')
    return rules.findLast(({ expression }) => expression.matcher(text).find())?.ignores ?? false
  }
}
