import assert from 'node:assert/strict'
import { readFileSync, writeFileSync } from 'node:fs'
import { KEYS, valueAt, versionOf } from './contents.js'

/** The versions that each key has been given, from the writers' log. `false` stands for none. */
export class History {
  acknowledged = 0
  #log
  #offset = 0
  #versions = KEYS.map(() => [false])
  /** For each key, the place in its versions of the last that was acknowledged. */
  #settled = KEYS.map(() => 0)

  constructor(log) {
    this.#log = log
    writeFileSync(log, '')
  }

  /** For the time between two writers. A last line that the kill has cut short is dropped. */
  endLog() {
    this.#catchUp()
    writeFileSync(this.#log, '')
    this.#offset = 0
  }

  /**
   * Throws unless each of some keys has the version that was acknowledged before the read began, or a later one.
   * `read` gives pairs, and leaves out the absent keys. Resolves to the version that each key had.
   */
  async check(numbers, read) {
    this.#catchUp()
    const settled = [...this.#settled]
    const found = new Map(numbers.map((number) => [String(KEYS[number]), []]))
    for await (const { key, value } of read()) {
      assert.ok(found.has(String(key)), `${key} was never written`)
      found.get(String(key)).push(value)
    }
    this.#catchUp()
    return numbers.map((number) => {
      const [values, possible] = [
        found.get(String(KEYS[number])),
        this.#versions[number].slice(settled[number]),
      ]
      for (const value of values)
        assert.ok(valueAt(number, versionOf(value)).equals(value), `key ${number} is torn`)
      const versions = values.length === 0 ? [false] : values.map(versionOf)
      for (const version of versions)
        assert.ok(possible.includes(version), `key ${number} is ${version}, not ${possible.join(' or ')}`)
      return versions[0]
    })
  }

  /** What a recovery has kept has to stay. */
  settle(versions) {
    for (const [number, version] of versions.entries())
      this.#settled[number] = this.#versions[number].push(version) - 1
  }

  #catchUp() {
    const lines = readFileSync(this.#log, 'latin1').slice(this.#offset).split('\n').slice(0, -1)
    for (const line of lines) {
      this.#offset += line.length + 1
      const [event, number, version] = JSON.parse(line)
      if (event === 'begin') this.#versions[number].push(version)
      else {
        this.#settled[number] = this.#versions[number].length - 1
        this.acknowledged++
      }
    }
  }
}
