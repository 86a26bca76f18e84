import { GetFailedError, NotFoundError } from '@stowage/interface-datastore'
import { expect, it, vi } from 'vitest'
import { explain, messageOf, withAdvice, wrongOption } from '../src/internal.js'

const OR_FORCE = { kind: 'forceDelete', text: ', or pass { force: true }.' }
const VERIFY = { kind: 'verify', text: 'verify() lists all damage.' }
const refusal = () => withAdvice(new NotFoundError('It costs $&. Unpin it.'), OR_FORCE, 'Then wait.', VERIFY)

it('words the advice for programmers, in the message and in the stack', () => {
  const message = 'It costs $&. Unpin it, or pass { force: true }. Then wait. verify() lists all damage.'
  expect(refusal().message).toBe(message)
  expect(refusal().stack).toContain(`Error: ${message}\n`)
  expect(wrongOption('size', ' is odd.').stack).toMatch(/^\w*Error: size is odd\.\n/)
  expect(Object.keys(refusal())).toEqual(['name', 'code'])
})

it("words the advice as a front end has it, and leaves out the remedies that it can't offer", () => {
  expect(messageOf(refusal(), { forceDelete: ', or pass -f.' })).toBe(
    'It costs $&. Unpin it, or pass -f. Then wait.',
  )
  expect(messageOf(wrongOption('size', ' is odd.'), { correctOption: ({ option }) => option })).toBe('size')
})

it('passes the advice on through an error that quotes its cause, and gives each remedy once', () => {
  const error = withAdvice(
    explain(withAdvice(new Error('it is torn.'), VERIFY), GetFailedError, 'get'),
    VERIFY,
  )
  expect(messageOf(error, { verify: 'Run a check.' })).toBe(
    'Cannot get: it is torn. Mend that, then try again. Run a check.',
  )
})

it('reads the advice of an error from another copy of the package', async () => {
  vi.resetModules()
  const other = await import('../src/internal.js')
  expect(other.messageOf).not.toBe(messageOf)
  expect(other.messageOf(refusal(), {})).toBe('It costs $&. Unpin it. Then wait.')
})

it('gives the message of any other failure as it is', () => {
  const failures = [Object.assign(new Error('a'), { diagnosis: 'flu' }), 'b', undefined]
  expect(failures.map((failure) => messageOf(failure, {}))).toEqual(['a', 'b', 'undefined'])
})
