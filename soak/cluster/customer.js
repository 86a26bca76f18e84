import assert from 'node:assert/strict'
import { Ledger } from './ledger.js'

const EVERY_STATUS = 'limit=1000&status=queued,pinning,pinned,failed'
const [MAX_CHANGING, MAX_LASTING] = [10, 25]

/** The peer was down, was killed meanwhile, or has said that it cannot tell. */
export const isUnknown = (status) => [0, 503, 504].includes(status)

/** A user of the Pinning Service API. It makes one call at a time, each through any peer. */
export class Customer {
  #world
  #random

  constructor(world, name, quota) {
    this.ledger = new Ledger(name, quota)
    this.#world = world
    this.#random = world.randomFor(name)
  }

  async step() {
    const random = this.#random
    const known = this.ledger
      .in('standing', 'doubtful')
      .filter(({ id, isLasting }) => id !== undefined && !isLasting)
    const [choice, request] = [random(), random.of(known)]
    if (request === undefined || (choice < 0.25 && known.length < MAX_CHANGING)) await this.#add()
    else if (choice < 0.33) await this.#remove(request)
    else if (choice < 0.43) await this.#add(request)
    else if (choice < 0.55) await this.#get(request)
    else if (choice < 0.75) await this.list()
    else if (choice < 0.87) await this.#read()
    else await this.#askForAnothers()
  }

  /** Resolves to the results, if there was an answer. */
  async list() {
    const { json } = await this.#call('listings', `GET /pins?${EVERY_STATUS}`, [200])
    if (json !== undefined) this.ledger.sawAll(json)
    return json?.results
  }

  async #add(old) {
    const before = old?.state
    const request = this.ledger.sending(this.#world.catalogue.choose(this.#random), old)
    const { name, meta, file } = request
    request.isLasting = this.#random() < 0.3 && this.#mayLast(file)
    const allowed = [202, 409, ...(before === 'doubtful' ? [404] : [])]
    const [kind, path] = old ? ['replacements', `/pins/${old.id}`] : ['additions', '/pins']
    const { status, json } = await this.#call(kind, `POST ${path}`, allowed, { cid: file.cid, name, meta })
    if (status === 202) {
      this.ledger.shown(json)
      // Only a quota can bring it back.
      if (old && this.ledger.quota === Infinity) old.state = 'gone'
    } else if (!isUnknown(status)) {
      request.state = 'gone'
      if (old) old.state = before
    }
  }

  /** Some requests are never ended, so that they meet every later fault. They leave half of a quota to the others. */
  #mayLast(file) {
    const lasting = this.ledger.in('sent', 'standing').filter(({ isLasting }) => isLasting)
    const size = lasting.reduce((sum, request) => sum + request.file.size, file.size)
    return lasting.length < MAX_LASTING && size <= this.ledger.quota / 2
  }

  async #remove(request) {
    const allowed = request.state === 'doubtful' ? [202, 404] : [202]
    this.ledger.ending(request)
    const { status } = await this.#call('removals', `DELETE /pins/${request.id}`, allowed)
    if (status === 202 || (status === 404 && this.ledger.quota === Infinity)) request.state = 'gone'
    // It may be hidden, and is removed if a listing shows it again.
    else if (status === 404) request.id = undefined
  }

  async #get({ id, state }) {
    const { status, json } = await this.#call(
      'lookups',
      `GET /pins/${id}`,
      state === 'doubtful' ? [200, 404] : [200],
    )
    if (status === 200) this.ledger.shown(json)
  }

  async #read() {
    const { file } = this.#random.of(this.ledger.acknowledged) ?? {}
    if (file === undefined) return
    const { status, bytes } = await this.#call('reads', `GET /ipfs/${file.cid}`, [200], undefined, 'gateway')
    assert.ok(status !== 200 || bytes.equals(file.content), `A gateway has given wrong bytes for ${file.cid}`)
  }

  /** Tries to see or change a request of another customer, or a pin of the admin. */
  async #askForAnothers() {
    const [{ customers }, random] = [this.#world, this.#random]
    const other = random.of(customers.filter((customer) => customer !== this))
    const { id, name, file } = random.of(other.ledger.in('standing')) ?? {}
    if (id === undefined) return
    const call = (...rest) => this.#call("calls for another's pin", ...rest)
    const search = async (filter) => {
      const { json } = await call(`GET /pins?${EVERY_STATUS}&${filter}`, [200])
      assert.equal(json?.count, json?.results.map((status) => this.ledger.shown(status)).length)
    }
    const hasAsked = [...this.ledger.requests.values()].some((request) => request.file === file)
    await random.of([
      () => call(`GET /pins/${id}`, [404]),
      () => call(`DELETE /pins/${random.of([id, file.cid])}`, [404]),
      () => call(`POST /pins/${id}`, [404], { cid: file.cid }),
      () => search(`name=${name}`),
      () => search(`cid=${file.cid}`),
      () => call(`DELETE /pins/${file.cid}`, [403], undefined, 'api'),
      () => hasAsked || call(`GET /ipfs/${file.cid}`, [403], undefined, 'gateway'),
    ])()
  }

  async #call(kind, request, allowed, body, listener = 'pinning') {
    const peer = this.#random.of(this.#world.peers)
    const answer = await peer.call(listener, request, { token: this.token, body: JSON.stringify(body) })
    const { status, text } = answer
    const told = `${this.ledger.name}: ${request} ${body?.name ?? ''} on ${peer.name} gave ${status}`
    this.#world.note(`${told} ${listener === 'gateway' && status === 200 ? '' : text.slice(0, 300)}`)
    this.ledger.heard(text)
    this.#world.count(status === 0 ? 'calls without an answer' : `${kind} answered ${status}`)
    if (isUnknown(status)) return { status }
    assert.ok(allowed.includes(status), `${told}, not ${allowed.join(' or ')}: ${text.slice(0, 1000)}`)
    return { ...answer, json: listener === 'pinning' && text !== '' ? JSON.parse(text) : undefined }
  }
}
