import { InvalidParametersError } from '@stowage/interface-datastore'

type NoParameters = Record<never, never>

/** Each way out that names a call or an option of the libraries, with its parameters. */
interface Remedies {
  init: NoParameters
  useExistingRepo: NoParameters
  openReadOnly: NoParameters
  openShared: NoParameters
  openForWriting: NoParameters
  giveStore: NoParameters
  raiseQuota: NoParameters
  lowerFreeSpace: NoParameters
  confirmPins: NoParameters
  listPinsOfBlock: NoParameters
  unpinHelia: NoParameters
  tagPartially: NoParameters
  forceDelete: NoParameters
  skipPinCheck: NoParameters
  verify: NoParameters
  setAside: NoParameters
  salvage: NoParameters
  scrub: NoParameters
  migrate: NoParameters
  finishMove: { call: 'migrate' | 'convert' | 'copyTo' | 'backup' }
  finishSwitch: NoParameters
  repeatMove: NoParameters
  acceptLoss: NoParameters
  convertRepo: NoParameters
  copyRepo: NoParameters
  moveToFlatfs: NoParameters
  giveHeliaBlocks: NoParameters
  addFormat: NoParameters
  exportPartial: NoParameters
  raiseBlockLimit: NoParameters
  raiseFetchLimit: NoParameters
  raiseExpansionLimit: NoParameters
  shrinkNodes: NoParameters
  overwriteEntry: NoParameters
  makeParents: NoParameters
  removeDirectory: NoParameters
  createFile: NoParameters
  /** `isTagged` tells a tag's tree from MFS. */
  removeUnreadable: { isTagged: boolean }
  setTreeRoot: { isTagged: boolean }
  overwriteFile: NoParameters
  /** `complaint` follows the name of the option, as in " is 0 or 1, not 2." */
  correctOption: { option: string; complaint: string }
}

/** `text` words it for a programmer. A wording that begins with a comma continues the sentence before it. */
export type Remedy<Kind extends keyof Remedies = keyof Remedies> = {
  [K in Kind]: { kind: K; text: string } & Remedies[K]
}[Kind]

/** Text suits every reader. A remedy has to be worded for each. */
export type Advice = string | Remedy

/** How a front end words each remedy. An empty wording leaves it out. */
export type RemedyWords = { [Kind in keyof Remedies]: string | ((remedy: Remedy<Kind>) => string) }

/** Plain data, so that any copy of the packages can read it. */
interface Diagnosis {
  problem: string
  advice: readonly Advice[]
}

/** What went wrong, apart from the advice. An error that quotes another quotes its `problem`, and passes its `advice` on. */
export function diagnosisOf(error: unknown): Diagnosis {
  const { diagnosis, message = error } = Object(error) as { diagnosis?: Diagnosis; message?: unknown }
  // An error from an application's store may use that name for something else.
  return diagnosis !== undefined && Array.isArray(diagnosis?.advice)
    ? diagnosis
    : { problem: String(message), advice: [] }
}

/** Adds advice to a new error: as data, and to its message in the words for programmers. */
export function withAdvice<E extends Error>(error: E, ...added: readonly Advice[]): E {
  if (added.length === 0) return error
  const { problem, advice } = diagnosisOf(error)
  const value: Diagnosis = { problem, advice: [...advice, ...added] }
  Object.defineProperty(error, 'diagnosis', { value, configurable: true })
  const message = messageOf(error, {}, ({ text }) => text)
  // The stack begins with the message as it was when the error was made, and Node prints only the stack.
  const { stack, message: before } = error
  error.message = message
  if (stack !== undefined)
    error.stack = stack.replace(before === '' ? /(: )?$/m : `: ${before}`, () => `: ${message}`)
  return error
}

/** An error's message in a front end's words. `otherwise` words the remedies that `words` lacks. */
export function messageOf(
  error: unknown,
  words: Partial<RemedyWords>,
  otherwise: (remedy: Remedy) => string = () => '',
): string {
  const { problem, advice } = diagnosisOf(error)
  const wordingOf = (remedy: Remedy): string => {
    const wording = (words[remedy.kind] ?? otherwise) as string | ((remedy: Remedy) => string)
    return typeof wording === 'string' ? wording : wording(remedy)
  }
  const wordings = new Set(advice.map((one) => (typeof one === 'string' ? one : wordingOf(one))))
  let message = problem
  for (const wording of wordings) {
    if (wording.startsWith(',')) message = message.replace(/\.$/, '') + wording
    else if (wording !== '') message = message === '' ? wording : `${message} ${wording}`
  }
  return message
}

/** For an option that a front end passes on under a name of its own. The name is the subject of the whole message. */
export function wrongOption(option: string, complaint: string): InvalidParametersError {
  return withAdvice(new InvalidParametersError(''), {
    kind: 'correctOption',
    option,
    complaint,
    text: option + complaint,
  })
}
