import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor'
import { jsonAt, PROJECT } from '../project.js'

/** Other packages export names that are declared in these, and their pages show those declarations in full. */
const INLINED = ['@stowage/dag', '@stowage/kv-service']

/** The packages from whose `/internal` entry a file exports names. Such a name is on no page of its own package. */
const internalSourcesOf = (file) =>
  [...readFileSync(file, 'utf8').matchAll(/from '(@stowage\/[\w-]+)\/internal'/g)].map(([, name]) => name)

/** The text of one file with the declarations of a built package's entry, and all those that they refer to. */
export function rolledUp(projectFolder, entry) {
  const scratch = mkdtempSync(join(tmpdir(), 'stowage-api-'))
  try {
    const { target, lib, module, types } = jsonAt(PROJECT, 'tsconfig.base.json').compilerOptions
    const { dependencies = {} } = jsonAt(projectFolder, 'package.json')
    const mainEntryPointFilePath = join(projectFolder, entry)
    const untrimmedFilePath = join(scratch, 'index.d.ts')
    const config = ExtractorConfig.prepare({
      packageJsonFullPath: join(projectFolder, 'package.json'),
      configObject: {
        projectFolder,
        mainEntryPointFilePath,
        bundledPackages: [
          ...INLINED.filter((name) => name in dependencies),
          ...internalSourcesOf(mainEntryPointFilePath),
        ],
        compiler: {
          overrideTsconfig: { compilerOptions: { target, lib, module, types, skipLibCheck: true } },
        },
        dtsRollup: { enabled: true, untrimmedFilePath },
        newlineKind: 'lf',
      },
    })
    const errors = []
    const messageCallback = (message) => {
      message.handled = true
      if (message.logLevel === 'error') errors.push(message.text)
    }
    if (!Extractor.invoke(config, { localBuild: true, messageCallback }).succeeded)
      throw new Error(`Cannot read the declarations of ${projectFolder}: ${errors.join(' ')}`)
    return readFileSync(untrimmedFilePath, 'utf8')
  } finally {
    rmSync(scratch, { recursive: true })
  }
}

const DECLARATION = /^(?:\/\*\*(?<doc>.*?)\*\/\n)?(?<exported>export )?(?:declare )?(?<code>.*)$/s
const NAME = /^(?:(?:abstract )?class|interface|type|function|const) (\w+)|^\{ (\w+) \}$/

/** Splits such a text. What is not understood is an error, so that nothing goes unreported. */
export function declarationsIn(text) {
  const body = text.replace(/^(import .*\n)+/, '').replace(/export \{ \}\s*$/, '')
  return body
    .trim()
    .split(/\n\n(?=\S)/)
    .map((block) => {
      const { doc = '', exported, code } = DECLARATION.exec(block).groups
      const [, name, passedOn] = NAME.exec(code) ?? []
      if (!name && !passedOn) throw new Error(`Cannot find the name in: ${block}`)
      return {
        name: name ?? passedOn,
        isExported: exported !== undefined,
        doc: doc.replace(/^ \* ?/gm, '').trim(),
        code: passedOn ? importOf(passedOn, text).replace('import', 'export') : printed(name, tidy(code)),
      }
    })
}

const importOf = (name, text) => new RegExp(`^import .*\\b${name}\\b.*$`, 'm').exec(text)[0]
const tidy = (code) =>
  code.replace(/^ +#private;\n/m, '').replace(/^( {4})+/gm, (indent) => indent.slice(indent.length / 2))

// A member ends on its own line, or on the next one that is indented no further.
const OPTION =
  /^(?<indent> +)(?<name>(?:readonly )?\w+\?): (?<type>.*|.*\n(?:\k<indent> .*\n)*\k<indent>\S.*) \| undefined;$/m
/** A method cannot take `undefined`. A property of this type can, and its parameters stay bivariant like a method's. */
const METHOD = /^\{\n +method(?<signature>.*);\n +\}\['method'\]$/s
const BRACKETED_FUNCTION = /^\((\(.*\) => .*)\)$/s

/** The release spells out `undefined` in these, and a released line never changes. */
const RELEASED_IN_FULL = ['BrokenDagError']

const printed = (name, code) => (RELEASED_IN_FULL.includes(name) ? code : withShortOptions(code))

/** Every option takes `undefined`, which docs/compatibility.md says once for all of them. */
function withShortOptions(code) {
  const found = OPTION.exec(code)
  if (found === null) return code.replace(/(Partial<Record<.*) \| undefined>>/g, '$1>>')
  const { indent, name, type } = found.groups
  const signature = METHOD.exec(type)?.groups.signature.replaceAll('\n  ', '\n')
  const short = signature ?? `: ${type.replace(BRACKETED_FUNCTION, '$1')}`
  return withShortOptions(code.replace(OPTION, () => `${indent}${name}${short};`))
}
