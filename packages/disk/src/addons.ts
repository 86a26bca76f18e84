import { closeSync, openSync } from 'node:fs'
import { devNull } from 'node:os'
import { isAbsolute } from 'node:path'
import { codeOf } from '@stowage/datastore-core/internal'

const DESCRIPTORS_TO_LOAD = 4

/**
 * Loads a package with native code, out of the sight of bundlers: it finds its binary beside its own files, and
 * so cannot be part of a bundle.
 *
 * `from` is the caller's `import.meta.url`. In a CommonJS bundle that is missing, or is the path at the time of
 * the build, and the package is looked for from the bundle.
 */
export function loadAddon<Exports>(name: string, from: string | undefined): Exports {
  // Such packages take a folder that they cannot list for a missing build.
  requireDescriptors(DESCRIPTORS_TO_LOAD, `loading ${name}`)
  // Not imported, because webpack rewrites the calls of an imported one.
  const { createRequire } = process.getBuiltinModule('node:module')
  const bundle = typeof __filename === 'string' && isAbsolute(__filename) ? __filename : undefined
  try {
    return createRequire(from ?? bundle ?? process.execPath)(name)
  } catch (error) {
    if (bundle === undefined || codeOf(error) !== 'MODULE_NOT_FOUND') throw error
    return createRequire(bundle)(name)
  }
}

/** Throws unless `count` more files can be opened. `user` is what needs them, for the message. */
export function requireDescriptors(count: number, user: string): void {
  const taken: number[] = []
  try {
    while (taken.length < count) taken.push(openSync(devNull, 'r'))
  } catch (cause) {
    const code = codeOf(cause)
    if (code !== 'EMFILE' && code !== 'ENFILE') return
    const message = `${code}: too many open files, and ${user} needs ${count} to spare`
    throw Object.assign(new Error(message, { cause }), { code })
  } finally {
    for (const fd of taken) closeSync(fd)
  }
}
