import type { SegmentName } from './journal.js'

export const JOURNAL = 'journal'
export const NEXT_JOURNAL = 'journal.next'
/** A copy of the journal's last confirmation, made at closing. It shows up a journal that loses its end later. */
export const JOURNAL_END = 'end-of-journal'
export const RESERVE = 'reserve'
export const LOCK = 'LOCK'
/** An empty file that a salvage leaves, for a repo to find and remove. */
export const SALVAGED = 'SALVAGED'

const SEGMENT_FILE = /^(\d{8,})-(\d{8,})\.(car|idx)$/
const padded = (number: number): string => String(number).padStart(8, '0')

/** In the order of these names, a key's newest record comes last. A salvage without the journal relies on that. */
const stemOf = ({ origin, number }: SegmentName): string => `${padded(origin)}-${padded(number)}`
export const carNameOf = (segment: SegmentName): string => `${stemOf(segment)}.car`
export const indexNameOf = (segment: SegmentName): string => `${stemOf(segment)}.idx`

export function parseFileName(file: string): (SegmentName & { isCar: boolean }) | undefined {
  const [, origin, number, extension] = SEGMENT_FILE.exec(file) ?? []
  return extension === undefined
    ? undefined
    : { origin: Number(origin), number: Number(number), isCar: extension === 'car' }
}

export const isPackFile = (file: string): boolean =>
  [JOURNAL, NEXT_JOURNAL, JOURNAL_END, RESERVE, LOCK, SALVAGED].includes(file) || SEGMENT_FILE.test(file)

export const newSalvageFolder = (): string => `salvage-${Date.now()}`
export const isSalvageFolder = (name: string): boolean => /^salvage-\d+$/.test(name)
