import { NotFoundError, PutFailedError } from '@stowage/interface-datastore'
import { expect, it, vi } from 'vitest'
import { all } from '../../../testing/data.js'
import { asLines, bytesIn, itemsIn, multipartOf, uploadIn, uploadsIn } from '../src/internal.js'
import { listening } from './listening.js'

it("answers a failure with the status of its code, and reports only those that are not the client's fault", async () => {
  const [errors, onError] = [
    [new NotFoundError('absent'), new PutFailedError('no disk'), new Error('odd')],
    vi.fn(),
  ]
  const { http } = await listening(
    ({ app }) => app.get('/:at', ({ params }) => Promise.reject(errors[params.at])),
    { onError },
  )
  expect([(await http('GET /0')).json, (await http('GET /1')).json, (await http('GET /2')).json]).toEqual([
    { status: 404, code: 'ERR_NOT_FOUND', message: 'absent' },
    { status: 503, code: 'ERR_PUT_FAILED', message: 'no disk' },
    { status: 500, code: 'ERR_OPERATION_FAILED', message: 'odd' },
  ])
  expect(onError.mock.calls.flat()).toEqual(errors.slice(1))
})

it('asks for its token on every route but /health', async () => {
  const token = 'a-token-of-some-length'
  const { http } = await listening(
    ({ app }) => app.get('/health', async () => 'up').get('/other', async () => 'in'),
    { token },
  )
  expect((await http('GET /health')).text).toBe('up')
  expect((await http('GET /other')).status).toBe(401)
  expect((await http('GET /other', undefined, { authorization: `Bearer ${token}` })).text).toBe('in')
})

it('tells the client of a failure in the middle of a stream', async () => {
  async function* items() {
    yield 1
    throw new PutFailedError('no disk')
  }
  const { send } = await listening((listener) =>
    listener.app.get('/', (_, reply) => listener.stream(reply, asLines(items()))),
  )
  const received = itemsIn(await send('/'))
  expect((await received.next()).value).toBe(1)
  await expect(received.next()).rejects.toThrow('no disk')
})

it('receives the files, directories and links that the client uploads', async () => {
  async function* described(request) {
    for await (const { content, ...entry } of uploadsIn(
      request.headers['content-type'],
      uploadIn(request, 10_000),
    ))
      yield { ...entry, text: content && String(await bytesIn(content, 100)) }
  }
  const { send } = await listening((listener) =>
    listener.app.post('/', (request, reply) => listener.stream(reply, asLines(described(request)))),
  )
  const [folder, link] = [{ path: 'a é+%' }, { path: 'a é+%/link\udce9', target: '../b\udcff' }]
  const body = multipartOf([
    folder,
    link,
    { path: 'b', content: [Buffer.from('one\r\n'), Buffer.from('two')] },
  ])
  expect(await all(itemsIn(await send('/', { method: 'POST', ...body })))).toEqual([
    folder,
    link,
    { path: 'b', text: 'one\r\ntwo' },
  ])
})
