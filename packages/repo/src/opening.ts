import type { OpenRepo } from './lifecycle/open-repo.js'

/** Under this a `Repo` and its `blocks` have the way to their present opening, out of the sight of their types. */
const OPENED = Symbol.for('stowage.opened')

export function lendOpening<Owner extends object>(owner: Owner, opened: () => OpenRepo): Owner {
  return Object.defineProperty(owner, OPENED, { value: opened })
}

export function hasOpening(owner: unknown): boolean {
  return OPENED in Object(owner)
}

/** Throws if the repo is not open. */
export function openingOf(owner: object): OpenRepo {
  return (owner as { [OPENED](): OpenRepo })[OPENED]()
}
