import { BaseDatastore } from '@stowage/datastore-core'
import { unlessMissing, withAdvice } from '@stowage/datastore-core/internal'
import { LevelDatastore } from '@stowage/datastore-level'
import { ReadOnlyError } from '@stowage/interface-datastore'

/**
 * A LevelDB in a read-only repo. LevelDB rewrites its folder whenever it is opened, and serves one
 * process at a time. Only its size can be had.
 */
export class UnopenedLevel extends BaseDatastore {
  readonly #path: string

  constructor(path: string) {
    super({ label: `the LevelDB at ${path}`, readOnly: true, abilities: { diskUsage: true } })
    this.#path = path
  }

  protected _get(): never {
    return this.#refuse()
  }

  protected _put(): never {
    return this.#refuse()
  }

  protected _delete(): never {
    return this.#refuse()
  }

  protected _iterate(): never {
    return this.#refuse()
  }

  protected override async _diskUsage(): Promise<number> {
    return (await unlessMissing(LevelDatastore.diskUsageAt(this.#path))) ?? 0
  }

  #refuse(): never {
    throw withAdvice(
      new ReadOnlyError(
        `Cannot read the LevelDB at ${this.#path} in a read-only repo, because opening a LevelDB writes to it.`,
      ),
      { kind: 'openForWriting', text: 'Open the repo without readOnly.' },
    )
  }
}
