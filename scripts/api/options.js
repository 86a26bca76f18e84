import { createRequire } from 'node:module'
import { relative } from 'node:path'
import { PROJECT } from '../project.js'

// The project's own compiler is a native program. API Extractor brings one that JavaScript can question.
const ts = createRequire(createRequire(import.meta.url).resolve('@microsoft/api-extractor'))('typescript')

/** Calls take these too, but they are objects that a program implements, and not options. */
const IMPLEMENTED = ['Datastore', 'BlockSource', 'BlockSink']

const SETTINGS = {
  strict: true,
  exactOptionalPropertyTypes: true,
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ES2023,
  lib: ['lib.es2023.d.ts', 'lib.esnext.disposable.d.ts'],
  types: ['node'],
  typeRoots: [`${PROJECT}/node_modules/@types`],
}

const isForeign = (node) => node.getSourceFile().fileName.includes('/node_modules/')
const isHidden = (node) =>
  ts.getCombinedModifierFlags(node) & ts.ModifierFlags.NonPublicAccessibilityModifier ||
  (node.name !== undefined && ts.isPrivateIdentifier(node.name))

/**
 * Every optional member, however deep, of what the calls and constructors of these modules take. That includes the
 * calls of the objects that they give.
 */
export function optionsOf(files, settings = {}) {
  const program = ts.createProgram(files, { ...SETTINGS, ...settings })
  const checker = program.getTypeChecker()
  const options = new Map()
  const seen = { given: new Set(), taken: new Set() }

  const partsOf = (type) => [
    ...(type.isUnionOrIntersection() ? type.types : []),
    ...(type.objectFlags & ts.ObjectFlags.Reference ? checker.getTypeArguments(type) : []),
    ...(type.isTypeParameter() ? [checker.getBaseConstraintOfType(type) ?? type] : []),
  ]
  const membersOf = (type) =>
    type.flags & ts.TypeFlags.Object
      ? type
          .getProperties()
          .filter(({ declarations = [] }) => !declarations.some((d) => isForeign(d) || isHidden(d)))
      : []
  const isNew = (type, types) => !types.has(type) && types.add(type)

  function visitGiven(type) {
    if (!isNew(type, seen.given)) return
    for (const part of [...partsOf(type), ...membersOf(type).map(checker.getTypeOfSymbol)]) visitGiven(part)
    for (const call of [...type.getCallSignatures(), ...type.getConstructSignatures()]) {
      if (call.declaration && isForeign(call.declaration)) continue
      for (const parameter of call.parameters) visitTaken(checker.getTypeOfSymbol(parameter))
      visitGiven(call.getReturnType())
    }
  }

  function visitTaken(type) {
    if (!isNew(type, seen.taken) || type.symbol?.flags & ts.SymbolFlags.Class) return
    partsOf(type).forEach(visitTaken)
    for (const member of membersOf(type)) {
      const [declaration = type.symbol.declarations[0]] = member.declarations ?? []
      const owner = declaration.parent.name?.text
      if (IMPLEMENTED.includes(owner)) continue
      const memberType = checker.getTypeOfSymbol(member)
      visitTaken(memberType)
      if (!(member.flags & ts.SymbolFlags.Optional)) continue
      // The type that stands for an absent member is called undefined too, but it is another object.
      const takesUndefined = (memberType.types ?? [memberType]).some((part) =>
        [checker.getUndefinedType(), checker.getUnknownType()].includes(part),
      )
      const name = `${owner ?? type.aliasSymbol?.name ?? '{}'}.${member.name}`
      const file = relative(PROJECT, declaration.getSourceFile().fileName)
      options.set(`${file} ${declaration.pos} ${name} ${takesUndefined}`, {
        name,
        file,
        declaration,
        takesUndefined,
      })
    }
  }

  for (const file of files) {
    for (const name of checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)))) {
      const symbol = name.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(name) : name
      visitGiven(checker.getTypeOfSymbol(symbol))
      visitGiven(checker.getDeclaredTypeOfSymbol(symbol))
    }
  }
  return [...options.values()]
}
