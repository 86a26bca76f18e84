import assert from 'node:assert/strict'
import { rmSync, truncateSync, writeFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { on } from '../../testing/cluster-peer.js'

/** Some faults last less than this, and some more, so that pins move. */
export const PEER_TIMEOUT = 4000
const MAX_FAILED_STARTS = 20

/** All that goes wrong in one cluster. */
export class Faults {
  #world
  #random

  constructor(world) {
    this.#world = world
    this.#random = world.randomFor('faults')
  }

  /** Has one kill, and ends with every process running. Its faults overlap, so etcd can be without a majority. */
  async round(number) {
    const [{ peers, etcd }, random] = [this.#world, this.#random]
    const isOfEtcd = number % 3 === 2
    const killed = random.of(isOfEtcd ? etcd.members : peers)
    const others = [...(isOfEtcd ? [random.of(peers)] : peers), ...etcd.members]
    const paused = random.of(others.filter((other) => other !== killed))
    const later = (chance, fault) => random() < chance && sleep(random() * PEER_TIMEOUT).then(fault)
    const [down, stopped] = [random() * 2 * PEER_TIMEOUT, random() * 2 * PEER_TIMEOUT]
    await this.#handOver(number % 2 === 0)
    await Promise.all([
      later(1, () => this.#kill(killed, down)),
      later(0.8, () => this.#pause(paused, stopped)),
      ...[1, 0.5, 0.5].map((chance) => later(chance, () => this.#damage())),
      later(0.5, () => this.#collect()),
    ])
    // A peer that is back has less than its share, and copies to give up.
    if (random() < 0.7)
      await this.#world.admin.call('rebalancings', 'POST /allocations/rebalance', {
        allowed: [200, 204, 409],
      })
    await this.#collect()
  }

  #tell(kind, what) {
    this.#world.count(kind)
    this.#world.note(`FAULT ${kind}: ${what}`)
  }

  #kindOf(target) {
    return this.#world.peers.includes(target) ? 'peers' : 'members of etcd'
  }

  async #kill(target, time) {
    assert.ok(target.isRunning, `${target.name} has ended by itself`)
    this.#tell(`kills of ${this.#kindOf(target)}`, target.name)
    await target.kill()
    await sleep(time)
    for (let failures = 1; !this.#world.isStopped; failures++) {
      try {
        await target.start()
        return this.#world.note(`${target.name} is back`)
      } catch (error) {
        // A peer gives up if etcd does not answer at its start.
        if (failures === MAX_FAILED_STARTS) throw error
        this.#tell('failed starts', error.message.slice(-300))
      }
    }
  }

  async #pause(target, time, meanwhile) {
    this.#tell(`pauses of ${this.#kindOf(target)}`, `${target.name} for ${Math.round(time)} ms`)
    target.signal('SIGSTOP')
    await Promise.all([meanwhile?.(), sleep(time).then(() => target.signal('SIGCONT'))])
  }

  #collect(peer) {
    return this.#world.admin.call('collections', `POST /ipfs/gc?local=${peer !== undefined}`, { peer })
  }

  /**
   * Each block is only ever damaged on one peer, which its hash names. Of a pin's two copies, one therefore has it sound,
   * wherever the pin moves meanwhile, though neither copy may be whole.
   */
  #damage() {
    const [{ peers }, random] = [this.#world, this.#random]
    const files = this.#world.acknowledged.filter(({ min, isCopied }) => isCopied && min > 1)
    const large = files.filter(({ file }) => file.blocks.length > 1)
    for (const { file } of [files, large, large].flatMap((some) => random.of(some) ?? []))
      for (const block of new Set([random.of(file.blocks), random.of(file.blocks.slice(0, 3))]))
        this.#spoil(peers[block.cid.bytes.at(-1) % peers.length], block)
  }

  #spoil(peer, block) {
    const [path, way] = [peer.pathOf(block), this.#random.of(['deleted', 'cut short', 'altered'])]
    try {
      if (way === 'deleted') rmSync(path)
      else if (way === 'cut short') truncateSync(path, Math.floor(block.bytes.length / 2))
      else writeFileSync(path, '?', { flag: 'r+' })
      this.#tell(`blocks ${way}`, `${block.cid} on ${peer.name}`)
    } catch (error) {
      if (error.code !== 'ENOENT') throw error
    }
  }

  /**
   * Leaves a pin to one peer that cannot take it over yet, since its copy is damaged or it is stopped, and collects on
   * the peer with the only sound copy. Chance alone seldom brings these together.
   */
  async #handOver(isDamaged) {
    const [{ peers, admin }, random] = [this.#world, this.#random]
    const from = random.of(peers)
    const to = random.of(peers.filter((peer) => peer !== from))
    const { file } = (await admin.upload(from, isDamaged ? on(from, to) : on(from), 1)) ?? {}
    if (file === undefined) return
    const move = async () => {
      await admin.call('moves', `POST /pins/${file.cid}?${on(to)}`, { peer: from, allowed: [200, 409] })
      await sleep(500)
      await this.#collect(from)
    }
    if (!isDamaged) return await this.#pause(to, 1000, move)
    for (const end = Date.now() + PEER_TIMEOUT; Date.now() < end; await sleep(100)) {
      const { lines } = await admin.call('statuses', `GET /pins/${file.cid}`)
      if (![from, to].every(({ id }) => lines?.[0].peer_map[id]?.status === 'pinned')) continue
      // With a minimum of two, there is a sound copy until the move.
      this.#spoil(to, file.blocks.at(-1))
      return await move()
    }
  }
}
