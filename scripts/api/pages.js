import { createProgram } from '../../packages/cli/dist/program.js'
import { PACKAGES } from '../project.js'
import { declarationsIn, rolledUp } from './declarations.js'

export const API_FOLDER = 'docs/api'

const publicEntriesOf = ({ exports = {} }) => Object.keys(exports).filter((entry) => entry !== './internal')

/** A package with only an `/internal` entry promises nothing, and so has no page. */
export const PUBLIC_PACKAGES = PACKAGES.filter(
  ({ manifest }) => manifest.bin !== undefined || publicEntriesOf(manifest).length > 0,
)

const fenced = (language, code) => `\`\`\`${language}\n${code}\n\`\`\``

/** A package's page of the reference, which is also the report of what it promises. */
export function pageOf({ folder, manifest }) {
  const declarations = publicEntriesOf(manifest).flatMap((entry) =>
    declarationsIn(rolledUp(folder, manifest.exports[entry].types)),
  )
  return `${[
    `# ${manifest.name}`,
    `${manifest.description}. \`npm run api\` generates this page, as [compatibility](../compatibility.md) explains.`,
    ...(manifest.bin === undefined ? sectionsOf(declarations) : helpOf(createProgram())),
  ].join('\n\n')}\n`
}

function sectionsOf(declarations) {
  const exported = declarations.filter(({ isExported }) => isExported)
  const others = declarations.filter(({ isExported }) => !isExported)
  const sections = (list, heading) =>
    list.flatMap(({ name, doc, code }, at) => [
      ...(name === list[at - 1]?.name ? [] : [`${heading} ${name}`]),
      ...(doc === '' ? [] : [doc]),
      fenced('ts', code),
    ])
  return [
    [...new Set(exported.map(({ name }) => `[${name}](#${name.toLowerCase()})`))].join(', '),
    ...sections(exported, '##'),
    ...(others.length > 0
      ? ['## Not exported', 'The names above refer to these.', ...sections(others, '###')]
      : []),
  ]
}

function helpOf(command, path = command.name()) {
  command.configureHelp({ helpWidth: 110 })
  const hidden = command.options.filter(({ hidden }) => hidden).map(({ flags }) => `\`${flags}\``)
  return [
    `## ${path}`,
    fenced('text', command.helpInformation().trim()),
    ...(hidden.length > 0 ? [`Also accepted: ${hidden.join(', ')}.`] : []),
    ...command.commands.flatMap((inner) => helpOf(inner, `${path} ${inner.name()}`)),
  ]
}
