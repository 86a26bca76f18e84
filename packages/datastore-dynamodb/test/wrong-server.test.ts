import { DynamoDBClient } from '@aws-sdk/client-dynamodb'
import { expect, it } from 'vitest'
import { errorOf } from '../../../testing/data.js'
import { stalledClient } from '../../../testing/stalled-server.js'
import { createDynamoDbTable, DynamoDbDatastore } from '../src/index.js'

it.each([
  [404, ''],
  [404, '404 page not found'],
  [200, '<html><body>Welcome</body></html>'],
])('names the status and the endpoint when the server answers %i %j', async (status, body) => {
  const answer = (request, response) => request.resume().on('end', () => response.writeHead(status).end(body))
  const client = await stalledClient(DynamoDBClient, 'docs/dynamodb.md', answer)
  const message = expect.stringMatching(
    `answered ${status}, but not as DynamoDB does. Check the client's endpoint`,
  )
  expect(await errorOf(new DynamoDbDatastore(client, 'table').open())).toMatchObject({
    code: 'ERR_OPEN_FAILED',
    message,
  })
  expect(await errorOf(createDynamoDbTable(client, 'table'))).toMatchObject({
    code: 'ERR_OPERATION_FAILED',
    message,
  })
})
