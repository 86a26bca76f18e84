import assert from 'node:assert/strict'
import { joined, smallFiles } from '../../testing/cluster-files.js'
import { linesIn, uploadOf } from '../../testing/cluster-peer.js'
import { isUnknown } from './customer.js'

const BURST = 40
const MAX_PINS = 150

/** The operator. Its files have no block in common with any other, and each is pinned only once. */
export class Admin {
  /** By CID, as `{ file, min }`. `isCopied` is set once `status` has shown its minimum of copies. */
  pins = new Map()
  /** Imported files that the source still has to give. */
  imported = new Set()
  #world
  #random
  #made = 0

  constructor(world) {
    this.#world = world
    this.#random = world.randomFor('admin')
  }

  async step() {
    const choice = this.#random()
    if (choice < 0.15) await this.upload(this.#random.of(this.#world.peers), 'replication=2', 2)
    else if (choice < 0.25 && this.pins.size < MAX_PINS) await this.#import()
    else if (choice < 0.45) await this.#remove()
    else if (choice < 0.7) await this.readStatus()
    else await this.usage()
  }

  /** An upload is acknowledged by its answer, when one peer has it. Resolves to the pin, unless the upload has failed. */
  async upload(peer, terms, min) {
    const file = joined(smallFiles(`upload ${this.#made++}`, this.#random.of([2, 5, 40]), 3000))
    const [request, options] = await uploadOf(file, terms)
    const { status } = await this.call('uploads', request, { ...options, peer, allowed: [200, 409] })
    if (status === 200) return this.pins.set(file.cid, { file, min }).get(file.cid)
  }

  async readStatus() {
    const due = [...this.pins.values()]
    const { status, lines } = await this.call('statuses', 'GET /pins')
    if (status !== 200) return
    const statuses = new Map(lines.map(({ cid, peer_map }) => [cid, Object.values(peer_map)]))
    for (const pin of due) {
      const { cid } = pin.file
      assert.ok(statuses.has(cid), `The admin's pin ${cid} is lost`)
      if (statuses.get(cid).filter(({ status }) => status === 'pinned').length < pin.min) continue
      pin.isCopied = true
      this.imported.delete(pin.file)
    }
  }

  async usage() {
    const { lines = [] } = await this.call('readings of usage', 'GET /customers')
    for (const { customer, used, quota } of lines)
      assert.ok(
        used <= (quota ?? Infinity),
        `${customer} is charged ${used} bytes, past its quota of ${quota}`,
      )
    return lines
  }

  async call(
    kind,
    request,
    { allowed = [200, 204], peer = this.#random.of(this.#world.peers), ...options } = {},
  ) {
    const { status, text } = await peer.call('api', request, options)
    const told = `admin: ${request} on ${peer.name} gave ${status}`
    this.#world.note(`${told} ${text.slice(0, 300)}`)
    this.#world.count(status === 0 ? 'calls without an answer' : `${kind} answered ${status}`)
    if (isUnknown(status)) return { status }
    assert.ok(allowed.includes(status), `${told}: ${text.slice(0, 1000)}`)
    return { status, lines: linesIn(text) }
  }

  async #import() {
    const files = smallFiles(`import ${this.#made++}`, BURST)
    for (const file of files) this.imported.add(this.#world.catalogue.add(file))
    const body = files.map(({ cid }) => cid).join('\n')
    // What an import of unknown outcome has pinned is settled by importing it again.
    while ((await this.call('imports', 'POST /allocations', { body })).status !== 200)
      await this.#world.rest()
    for (const file of files) this.pins.set(file.cid, { file, min: 2 })
  }

  async #remove() {
    for (let left = this.pins.size / 20; left >= 1; left--) {
      const { file, min } = this.#random.of([...this.pins.values()])
      // Those with one copy are for the faults to move.
      if (min === 1) continue
      this.pins.delete(file.cid)
      this.imported.delete(file)
      await this.call('unpinnings', `DELETE /pins/${file.cid}`)
    }
  }
}
