import { once } from 'node:events'
import { createServer } from 'node:http'
import { carOf, joined, smallFile, smallFiles } from '../../testing/cluster-files.js'

/** Customers choose among the latest files, and so often ask for the same one. */
const RECENT = 8

/** The files that are pinned by their CIDs, and the gateway from which the peers get them. */
export class Catalogue {
  ofCustomers = []
  /** By a block's CID, the block and the files that have it. */
  #blocks = new Map()
  #shared = smallFiles('shared', 60, 2000)
  #server

  add(file) {
    for (const block of file.blocks) {
      const cid = String(block.cid)
      if (!this.#blocks.has(cid)) this.#blocks.set(cid, { block, files: [] })
      this.#blocks.get(cid).files.push(file)
    }
    return file
  }

  /** A new file is one block, which other files may contain, or a few or many blocks, of which half are shared. */
  choose(random) {
    const files = this.ofCustomers
    if (files.length > 0 && random() < 0.6) return random.of(files.slice(-RECENT))
    const [word, leaves] = [`file ${files.length}`, random.of([0, 0, 2, 6, 40])]
    const from = Math.floor(random() * (this.#shared.length - leaves))
    let file = joined([...smallFiles(word, leaves + 1, 2000), ...this.#shared.slice(from, from + leaves)])
    if (leaves === 0) file = random() < 0.5 ? smallFile(word) : this.#shared[from]
    if (!files.includes(file)) files.push(this.add(file))
    return file
  }

  /** Gives a block only while it is in a file for which `isOffered` holds. Resolves to its URL. */
  async serve(isOffered) {
    this.#server = createServer(async ({ url }, response) => {
      const { pathname, searchParams } = new URL(url, 'http://source')
      const cid = pathname.split('/').at(-1)
      const { block, files = [] } = this.#blocks.get(cid) ?? {}
      const offered = files.filter(isOffered)
      const whole = offered.find((file) => file.cid === cid)
      if (searchParams.get('format') === 'raw' && offered.length > 0) response.end(block.bytes)
      else if (whole === undefined) response.writeHead(404).end()
      else response.setHeader('content-type', 'application/vnd.ipld.car; version=1').end(await carOf(whole))
    })
    await once(this.#server.listen(0, '127.0.0.1'), 'listening')
    return `http://127.0.0.1:${this.#server.address().port}`
  }

  stop() {
    this.#server?.close()
    this.#server?.closeAllConnections()
  }
}
