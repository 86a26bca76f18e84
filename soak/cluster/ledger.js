// What one customer has been told, and so what each later answer may say. It sends nothing itself.
import assert from 'node:assert/strict'

/** Every name and every metadata value has such a mark, so that a leak shows wherever it is in an answer. */
const markOf = (customer) => `private-to-${customer}-`
const MARKS = /private-to-[a-z]+-/g

const isOverQuota = ({ status, info }) => status === 'failed' && /quota/.test(info?.status_details)

const sizeOf = (requests) =>
  [...new Set(requests.map(({ file }) => file))].reduce((sum, { size }) => sum + size, 0)

/**
 * A request's `state` is one of:
 * - `sent`: it may exist, or come to exist, since the outcome of its creation is unknown.
 * - `standing`: it has to be listed.
 * - `doubtful`: it may end at any time, or be hidden and come back.
 * - `gone`: it must not be listed.
 *
 * A call of unknown outcome can take effect long after it has failed, so being listed ends no doubt.
 */
export class Ledger {
  /** By name. */
  requests = new Map()
  /** The requests of the last listing, apart from those that the quota has refused. */
  listed = []

  constructor(name, quota = Infinity) {
    this.name = name
    this.quota = quota
  }

  in(...states) {
    return [...this.requests.values()].filter(({ state }) => states.includes(state))
  }

  /** The requests that have been `pinned`, and that the customer has not tried to end. */
  get acknowledged() {
    return this.in('standing').filter(({ wasPinned }) => wasPinned)
  }

  /** The bytes that the customer is to be charged, if nothing has changed since the last listing. */
  get used() {
    return sizeOf(this.listed)
  }

  /** Comes before the call that creates a request, or that replaces `old` by it. */
  sending(file, old) {
    const name = markOf(this.name) + this.requests.size
    // A replacement that fails brings back the request before it, if that was settled.
    const restores = old?.state === 'standing' && old.wasPinned ? old : undefined
    if (old) this.ending(old)
    const request = { name, meta: { note: `${name}-meta` }, file, state: 'sent', restores }
    this.requests.set(name, request)
    return request
  }

  /** Comes before a call that may end a request. */
  ending(request) {
    request.state = 'doubtful'
    for (const other of this.requests.values()) if (other.restores === request) other.restores = undefined
  }

  /** Checks the text of any answer. */
  heard(text) {
    for (const [mark] of text.matchAll(MARKS))
      assert.equal(mark, markOf(this.name), `${this.name} has seen what is another's: ${text.slice(0, 1000)}`)
  }

  /** Checks one request as the API has shown it, and returns its entry. */
  shown(status) {
    const { requestid, pin } = status
    const request = this.requests.get(pin.name)
    assert.ok(request, `${this.name} has seen ${requestid}, which it has not made`)
    const what = `${request.name} (${requestid})`
    assert.notEqual(request.state, 'gone', `${what} is there, though it was removed or refused`)
    request.id ??= requestid
    assert.deepEqual(
      [requestid, pin.cid, pin.meta],
      [request.id, request.file.cid, request.meta],
      `${what} has changed`,
    )
    if (request.state === 'sent') request.state = 'standing'
    if (status.status === 'pinned') request.wasPinned = true
    request.isRefused = isOverQuota(status)
    assert.ok(
      !request.isRefused || (this.quota < Infinity && !request.wasPinned),
      `${what} was wrongly refused`,
    )
    if (request.isRefused && request.restores) request.restores.state = 'standing'
    return request
  }

  /** Checks a listing of all requests. */
  sawAll({ count, results }) {
    const due = this.in('standing')
    const seen = results.map((status) => this.shown(status))
    assert.equal(count, new Set(seen).size, `${this.name} was given a count that is not that of its requests`)
    for (const request of due) assert.ok(seen.includes(request), `${request.name} (${request.id}) is lost`)
    const pinned = sizeOf(seen.filter((_, at) => results[at].status === 'pinned'))
    assert.ok(
      pinned <= this.quota,
      `${this.name} has ${pinned} bytes pinned, past its quota of ${this.quota}`,
    )
    this.listed = seen.filter(({ isRefused }) => !isRefused)
  }
}
