import { awaitedLater, parseCid } from '@stowage/dag/internal'
import { abortable, hasCode, printable } from '@stowage/datastore-core/internal'
import type { MultibaseEncoder } from 'multiformats/bases/interface'
import { CID } from 'multiformats/cid'
import { commandMessage } from './remedies.js'

const REDRAW_AFTER = 100
/** In characters. */
const MAX_GATHERED = 32 * 1024

/** Whoever reads the output has had enough. */
export class PipeClosed extends Error {}

/** CIDs as text, or as `show` gives them. No character in it is a command to a terminal. */
export function toJson(value: unknown, indent?: number, show?: (cid: CID) => string): string {
  function plain(this: Record<string, unknown>, name: string, converted: unknown): unknown {
    const given = this[name]
    if (given instanceof CID) return (show ?? String)(given)
    // A reply of the cluster has its CID as text.
    if (show && this === value && name === 'cid' && typeof given === 'string') return show(parseCid(given))
    return typeof converted === 'bigint' ? String(converted) : converted
  }
  const escaped = (text: string): string =>
    text.replace(/./gs, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
  return JSON.stringify(value, plain, indent).replace(/(?!\n)\p{C}/gu, escaped)
}

export function bar(share: number, width: number): string {
  const full = Math.round(width * Math.min(1, share))
  return `[${'#'.repeat(full)}${'-'.repeat(width - full)}]`
}

/** Results go to standard output, as text or as one JSON value a line. All else goes to standard error. */
export class Output {
  json = false
  /** From --cid-base. */
  cidBase: MultibaseEncoder<string> | undefined
  /** A command that changes the repo finishes its work when nobody reads its output any more. */
  outlastsPipe = false
  readonly #signal: AbortSignal
  #drawnAt = performance.now()
  #isDrawn = false
  #isPipeClosed = false
  /** The results that have followed the first one of this turn of the event loop. They share a write. */
  #gathered = ''
  #endOfTurn: NodeJS.Immediate | undefined
  /** Of all writes so far. */
  #written: Promise<void> = Promise.resolve()

  constructor(signal: AbortSignal) {
    this.#signal = signal
    // Each write hears of its own failure.
    for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})
  }

  /** As in Kubo, version 0 becomes version 1 in any base but its own. */
  cid(cid: CID): string {
    const base = this.cidBase
    return base === undefined || (cid.version === 0 && base.name === 'base58btc')
      ? String(cid)
      : cid.toV1().toString(base)
  }

  /**
   * `lines` may hold names from anywhere. With --cid-base, each CID in `value` is rewritten where it first comes in a
   * line. So a CID has to stand before any name, which may be the same text.
   */
  result(value: unknown, ...lines: string[]): Promise<void> {
    this.#gathered += this.#textOf(value, lines)
    if (this.#endOfTurn !== undefined && this.#gathered.length < MAX_GATHERED) return this.#written
    this.#endOfTurn ??= setImmediate(() => {
      this.#endOfTurn = undefined
      this.flush()
    })
    return this.flush()
  }

  /** Waits until the bytes are taken, so that a slow reader slows the command. */
  write(data: Uint8Array | string): Promise<void> {
    this.flush()
    return this.#send(data)
  }

  /** Writes the gathered results. A caller need not wait: a failure also rejects each later call. */
  flush(): Promise<void> {
    const text = this.#gathered
    this.#gathered = ''
    return text === '' ? this.#written : this.#send(text)
  }

  #textOf(value: unknown, lines: string[]): string {
    if (!this.json && !this.cidBase) return lines.reduce((text, line) => `${text}${printable(line)}\n`, '')
    const rewritten = new Map<string, string>()
    const show = (cid: CID): string => rewritten.set(String(cid), this.cid(cid)).get(String(cid)) as string
    const json = toJson(value ?? null, undefined, this.cidBase && show)
    const shown = (line: string): string =>
      [...rewritten].reduce((text, [from, to]) => text.replace(from, to), printable(line))
    return this.json ? `${json}\n` : lines.map((line) => `${shown(line)}\n`).join('')
  }

  #send(data: Uint8Array | string): Promise<void> {
    this.#written = awaitedLater(Promise.all([this.#written, this.#writeNow(data)]).then(() => {}))
    return this.#written
  }

  async #writeNow(data: Uint8Array | string): Promise<void> {
    if (this.#isPipeClosed || data.length === 0) return
    if (process.stdout.isTTY) this.endProgress()
    const written = new Promise<unknown>((resolve) => process.stdout.write(data, resolve))
    const error = await abortable(written, this.#signal)
    if (!error) return
    if (!hasCode(error, 'EPIPE')) throw error
    this.#isPipeClosed = true
    if (!this.outlastsPipe) throw new PipeClosed()
  }

  /** A remark for a person, which is no part of the result. */
  note(line: string): void {
    this.flush()
    this.endProgress()
    if (!this.json) process.stderr.write(`${printable(line)}\n`)
  }

  error(value: unknown, line: string): void {
    this.flush()
    process.stderr.write(`${this.json ? toJson(value) : line}\n`)
  }

  /** For a server, which goes on after a failure. */
  warn(error: Error & { code?: string }): void {
    const message = commandMessage(error)
    const time = new Date().toJSON()
    this.error({ time, error: message, code: error.code }, `${time} ${printable(message)}`)
  }

  /** Shows only on a terminal, and only once the work has taken a moment. */
  progress(describe: () => string, share?: number): void {
    if (!process.stderr.isTTY || performance.now() - this.#drawnAt < REDRAW_AFTER) return
    this.#drawnAt = performance.now()
    this.#isDrawn = true
    const gauge =
      share === undefined || !Number.isFinite(share)
        ? ''
        : `${bar(share, 20)} ${Math.floor(100 * Math.min(1, share))}% `
    process.stderr.write(
      `\r${(gauge + printable(describe())).slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`,
    )
  }

  endProgress(): void {
    if (this.#isDrawn) process.stderr.write('\r\x1b[K')
    this.#isDrawn = false
  }
}
