import { diagnosisOf, hasCode, printable, withAdvice } from '@stowage/datastore-core/internal'
import { DatastoreError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'

export class InvalidCidError extends DatastoreError {
  override readonly name = 'InvalidCidError'
  readonly code = 'ERR_INVALID_CID'
}

/** A block's bytes are not those of its CID. */
export class DamagedBlockError extends DatastoreError {
  override readonly name = 'DamagedBlockError'
  readonly code = 'ERR_DAMAGED_BLOCK'
}

export type BlockProblem = 'missing' | 'damaged' | 'undecodable' | 'unreadable'

/** An identity CID can be as long as a block. */
const shortened = (cid: CID): string => String(cid).replace(/^(.{250}).+/, '$1…')

/** The block `cid`, which `root` leads to, cannot be used. */
export class BrokenDagError extends DatastoreError {
  override readonly name = 'BrokenDagError'
  readonly code = 'ERR_BROKEN_DAG'
  readonly root: CID
  readonly cid: CID
  readonly problem: BlockProblem

  /** `refusal` says what cannot be done, and ends by naming the root. */
  constructor(
    refusal: string,
    {
      root,
      cid,
      fault,
    }: { root: CID; cid: CID; fault?: { problem: BlockProblem; cause?: unknown } | undefined },
    advice: string,
  ) {
    const { problem = 'missing', cause } = fault ?? {}
    const inner = diagnosisOf(cause)
    const reason =
      cause instanceof Error ? ` (${printable(inner.problem.slice(0, 300)).replace(/\.$/, '')})` : ''
    const state = problem === 'undecodable' && hasCode(cause, 'ERR_NOT_SUPPORTED') ? 'refused' : problem
    super(
      `${refusal}: its block ${shortened(cid)} is ${state}${reason}. ${advice}`.trimEnd(),
      cause === undefined ? {} : { cause },
    )
    withAdvice(this, ...inner.advice)
    this.root = root
    this.cid = cid
    this.problem = problem
  }
}

/** A CAR file is malformed or cut short. */
export class InvalidCarError extends DatastoreError {
  override readonly name = 'InvalidCarError'
  readonly code = 'ERR_INVALID_CAR'
}
