// Calls a route from pages on other origins, in headless Chromium. TestCORS starts the node, and runs this.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { after, before, test } from 'node:test'
import { chromium } from 'playwright-core'

const { PROXY, LISTED, UNLISTED, CHROMIUM } = process.env

let browser, page

// call returns what the page's script can read of a response.
function call(path, token, options = {}) {
  return page.evaluate(
    async ([url, token, options]) => {
      try {
        const response = await fetch(url, { headers: { Authorization: `Bearer ${token}` }, ...options })
        return { status: response.status, headers: Object.fromEntries(response.headers), body: await response.text() }
      } catch (error) {
        return { error: error.message }
      }
    },
    [PROXY + path, token, options],
  )
}

before(async () => {
  const executablePath = CHROMIUM ?? execFileSync('sh', ['-c', 'command -v chromium || command -v google-chrome']).toString().trim()
  browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] })
  page = await browser.newPage()
  await page.goto(LISTED)
})

after(() => browser?.close())

test('a gold user makes five calls at once, and reads the 429 of the sixth', async () => {
  const five = await Promise.all([1, 2, 3, 4, 5].map((i) => call(`/api/${i}`, 'alice-token')))
  assert.deepEqual(five.map((answer) => answer.status), [200, 200, 200, 200, 200])
  const sixth = await call('/api/6', 'alice-token')
  assert.equal(sixth.status, 429)
  assert.ok(Number(sixth.headers['retry-after']) > 0)
  assert.equal(sixth.headers['x-ratelimit-remaining'], '0')
  assert.match(sixth.headers['ratelimit'], /gold/)
  assert.match(sixth.body, /rate limit quota exceeded/)
})

test('a page reads a 401 and a 403', async () => {
  assert.equal((await call('/other', 'wrong-token')).status, 401)
  assert.equal((await call('/other', 'bob-token')).status, 403)
})

test('a page sends a listed method with credentials, and no other method', async () => {
  assert.equal((await call('/other', 'alice-token', { method: 'PUT', body: '{}', credentials: 'include' })).status, 200)
  assert.deepEqual(await call('/other', 'alice-token', { method: 'DELETE' }), { error: 'Failed to fetch' })
})

test('a page of another origin reads nothing', async () => {
  await page.goto(UNLISTED)
  assert.deepEqual(await call('/other', 'alice-token'), { error: 'Failed to fetch' })
  assert.deepEqual(await call('/other', '', { headers: {} }), { error: 'Failed to fetch' })
})
