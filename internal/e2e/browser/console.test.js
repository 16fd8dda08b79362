// Drives the console in headless Chromium. TestConsole starts the cluster, and runs this.
// With SCREENSHOTS set to a directory, each page is also saved there.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { after, afterEach, before, test } from 'node:test'
import { chromium } from 'playwright-core'

const { TOKEN, BACKEND, DEAD_BACKEND, SCREENSHOTS, CHROMIUM } = process.env
const nodes = JSON.parse(process.env.NODES)
const hostile = '<img src=x onerror=alert(1)>'
const everyPage = ['cluster', 'quotas', 'quota/rate-limit/everyone', 'edit-quota/rate-limit', 'explain', 'backends', 'routes', 'users', 'leases']

let browser, page
const faults = []

async function api(method, path, body) {
  const response = await fetch(`${nodes[1].admin}/v1/${path}`, { method, headers: { 'X-Vault-Token': TOKEN }, body: body && JSON.stringify(body) })
  const text = await response.text()
  assert.ok(response.ok, `${path}: ${text}`)
  return text && JSON.parse(text)
}

async function ask(i, token, path = '/api/x', headers = {}) {
  const response = await fetch(nodes[i % 3].proxy + path, { headers: { Authorization: `Bearer ${token}`, ...headers } })
  await response.text()
  return response.status
}

async function open(address) {
  await page.evaluate(() => document.querySelector('main').replaceChildren())
  await page.evaluate((hash) => (location.hash === hash ? dispatchEvent(new Event('hashchange')) : (location.hash = hash)), `#/${address}`)
  await page.locator('h1').waitFor()
}

const see = (text, within = page) => within.getByText(text).first().waitFor()
const press = (name) => page.getByRole('button', { name }).first().click()
const rowWith = (text) => page.getByRole('row').filter({ hasText: text })
const capture = (name) => SCREENSHOTS && page.screenshot({ path: `${SCREENSHOTS}/${name.replaceAll('/', '-')}.png`, fullPage: !name.startsWith('many') })

before(async () => {
  const executablePath = CHROMIUM ?? execFileSync('sh', ['-c', 'command -v chromium || command -v google-chrome']).toString().trim()
  browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] })
  page = await browser.newPage({ viewport: { width: 1200, height: 720 }, locale: 'en-US' })
  page.setDefaultTimeout(60_000)
  page.on('pageerror', (error) => faults.push(error.message))
  page.on('console', (message) => /Content Security|TrustedHTML/.test(message.text()) && faults.push(message.text()))
  page.on('request', (request) => request.url().startsWith(nodes[0].admin) || faults.push(`loaded ${request.url()}`))
  page.on('request', (request) => {
    const writes = request.method() !== 'GET' && !request.url().includes('/explain')
    const { 'if-match': match, 'if-none-match': noneMatch } = request.headers()
    if (writes && !match && !noneMatch) faults.push(`wrote ${request.url()} with no precondition`)
  })
  page.on('dialog', (dialog) => (dialog.type() === 'confirm' || faults.push('a script ran'), dialog.accept()))
})
afterEach(() => assert.deepEqual(faults.splice(0), []))
after(() => browser?.close())

test('signs in by keyboard, and only with a good token', async () => {
  await page.goto(nodes[0].admin)
  await see('Sign in')
  await page.keyboard.type('wrong')
  await page.keyboard.press('Enter')
  await see('This token is unknown')
  await capture('sign-in')
  await page.getByLabel('Token').fill(TOKEN)
  await page.keyboard.press('Enter')
  await see('3 of 3')
  assert.equal(await rowWith('leader').count(), 1)
})

test('says so when there is nothing', async () => {
  for (const noun of ['quotas', 'backends', 'routes', 'users', 'leases']) {
    await open(noun)
    await see(`There are no ${noun}`)
    await capture(`empty-${noun}`)
  }
})

test('creates, edits and deletes a quota, with errors beside the field', async () => {
  await open('quotas')
  await page.getByRole('link', { name: 'New quota' }).press('Enter')
  await page.getByLabel('Name', { exact: true }).fill('made')
  await page.getByLabel('Rate', { exact: true }).fill('-3')
  await page.keyboard.press('Enter')
  await see('cannot be negative', page.locator('#error-rate'))
  assert.equal(await page.evaluate(() => document.activeElement.name), 'rate')
  await capture('form-error')
  await page.getByLabel('Rate', { exact: true }).fill('3')
  await page.getByLabel('Interval', { exact: true }).fill('1m')
  await page.getByLabel('Methods').fill('get, post')
  await press('Save')
  await see('3 per 1m')

  await page.getByRole('link', { name: 'Edit' }).click()
  await page.getByLabel('Rate', { exact: true }).fill('30')
  await page.getByLabel('Methods').fill('')
  await press('Save')
  await see('30 per 1m')
  const { data } = await api('GET', 'sys/quotas/rate-limit/made')
  assert.deepEqual([data.burst, data.interval, data.methods], [30, 60, []])

  for (const [type, label, shown] of [['concurrency', 'Maximum concurrent requests', '4 at once'], ['lease-count', 'Maximum issued keys', '0 of 4 keys']]) {
    await open(`edit-quota/${type}`)
    await page.getByLabel('Name', { exact: true }).fill('made')
    await page.getByLabel(label).fill('4')
    await press('Save')
    await see(shown)
  }
  for (const type of ['rate-limit', 'concurrency', 'lease-count']) {
    await open(`quota/${type}/made`)
    await press('Delete')
    await page.getByRole('heading', { name: 'Quotas' }).waitFor()
  }
  await see('There are no quotas')
})

test("overwrites nobody's change, and keeps the user's input", async () => {
  const path = 'sys/quotas/rate-limit/shared'
  const field = (label) => page.getByLabel(label, { exact: true })
  await open('edit-quota/rate-limit')
  await field('Name').fill('shared')
  await field('Rate').fill('1')
  await api('PUT', path, { rate: 5, interval: '1m' })
  await press('Save')
  await see('has this name already', page.locator('#error-name'))

  await open('edit-quota/rate-limit/shared')
  await field('Rate').fill('6')
  await api('PATCH', path, { rate: 7, role: 'gold' })
  await press('Save')
  await see(/someone else has changed this quota. Rate is now 7\..* Role is now gold/)
  assert.deepEqual([await field('Rate').inputValue(), await field('Role').inputValue()], ['6', 'gold'])
  assert.equal((await api('GET', path)).data.rate, 7)
  await capture('overtaken')
  await press('Save')
  await see('6 per 1m')
  const { data } = await api('GET', path)
  assert.deepEqual([data.rate, data.burst, data.role], [6, 6, 'gold'])

  await api('PATCH', path, { rate: 8 })
  await press('Delete')
  await see('someone else has changed this quota')
  await see('8 per 1m')
  await press('Delete')
  await see('There are no quotas')
})

test('shows the tree of quotas, with live traffic from every node', async () => {
  const byCaller = { group_by: 'entity_then_ip' }
  await api('PUT', 'sys/apply', { objects: {
    namespace: [{ name: 'acme' }],
    backend: [{ name: 'api', urls: [BACKEND, DEAD_BACKEND], health_check: { path: '/healthz', interval: '200ms' } }],
    route: [{ name: 'api', namespace: 'acme', backend: 'api', match: { path_prefix: '/api/' } }],
    user: [
      { name: 'alice', namespace: 'acme', roles: ['gold'], tokens: ['alice'] },
      { name: 'bob', namespace: 'acme', tokens: ['bob'], password: 'bob-password' },
    ],
    'quota/rate-limit': [
      { name: 'global', rate: 5000, group_by: 'none', stack: true },
      { name: 'acme-monthly', path: 'acme/', rate: 1e6, period: 'month', group_by: 'none', stack: true, inheritable: true },
      { name: 'everyone', path: 'acme/api/', rate: 10, interval: '1m', block_interval: '1h', ...byCaller },
      { name: 'gold', path: 'acme/api/', role: 'gold', rate: 20, ...byCaller },
    ],
    'quota/concurrency': [{ name: 'reports', path: 'acme/api/reports/*', max_concurrent: 8 }],
  } })
  await open('quotas')
  let sent = 0
  const send = () => Promise.all([ask(sent++, 'alice'), sent % 4 === 0 && ask(sent, 'bob')])
  const load = setInterval(() => Math.random() < 0.65 + 0.35 * Math.sin(sent / 40) && send(), 25)
  try {
    await page.locator('.quota', { hasText: 'gold' }).locator('rect.admitted').nth(SCREENSHOTS ? 35 : 1).waitFor({ timeout: 180_000 })
    await page.locator('.quota', { hasText: 'everyone' }).locator('rect.refused').first().waitFor()
    await see('1 blocked')
    await see('reports', page.locator('.tree > li > ul > li > ul > li > ul'))
    await capture('tree')
    // An update must not take the keyboard's place away.
    await page.getByRole('link', { name: 'everyone' }).focus()
    const bars = await page.locator('rect').count()
    await page.waitForFunction((before) => document.querySelectorAll('rect').length !== before, bars)
    await page.keyboard.press('Enter')
    await see('Blocked and busiest keys')
    await capture('quota')
  } finally {
    clearInterval(load)
  }
})

test('unblocks a key on every node', async () => {
  await open('quota/rate-limit/everyone')
  assert.equal(await ask(2, 'bob'), 429)
  await press('Unblock bob')
  await page.getByRole('button', { name: 'Unblock bob' }).waitFor({ state: 'detached' })
  assert.deepEqual([await ask(1, 'bob'), await ask(2, 'bob')], [200, 200])
})

test('explains a request', async () => {
  await open('explain')
  await press('Explain')
  await see('required', page.locator('#error-path'))
  await page.getByLabel('Path').fill('/api/x')
  await page.getByLabel('User').fill('alice')
  await press('Explain')
  await see('wins', rowWith('gold').first().or(rowWith('wins')))
  await see('does not apply', rowWith('everyone'))
  await capture('explained')
})

test('shows health, and drains a server', async () => {
  await open('backends')
  const [live, dead] = [BACKEND, DEAD_BACKEND].map((url) => rowWith(new URL(url).host).filter({ has: page.locator('code') }))
  await dead.getByText('down', { exact: true }).waitFor()
  await live.getByRole('button', { name: 'Drain' }).click()
  await live.getByText('draining', { exact: true }).waitFor()
  assert.equal((await api('GET', 'sys/backends/api/status')).data.overrides[0].mode, 'draining')
  await live.getByRole('button', { name: 'Enable' }).click()
  await live.getByText('up', { exact: true }).waitFor()
})

test('revokes a lease', async () => {
  const issue = () => api('POST', 'sys/keys', { user: 'alice', ttl: '1h' })
  const [{ lease_id, data }] = [await issue(), await issue()]
  await open('leases')
  await press(`Revoke ${lease_id}`)
  await rowWith(lease_id).waitFor({ state: 'detached' })
  assert.equal(await ask(0, data.key), 401)
})

test('fits a phone, and is light or dark', async () => {
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor)
  const light = await background()
  for (const [look, width, colorScheme] of [['light', 1200, 'light'], ['phone', 360, 'dark']]) {
    await page.setViewportSize({ width, height: 720 })
    await page.emulateMedia({ colorScheme })
    for (const address of everyPage) {
      await open(address)
      if (address === 'backends') await see('Last check')
      assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${address} is too wide`)
      await capture(`${look}-${address}`)
    }
  }
  assert.notEqual(await background(), light)
  await press('Light / dark')
  assert.equal(await background(), light)
  await page.setViewportSize({ width: 1200, height: 720 })
})

test('keeps markup as text', async () => {
  await api('PUT', 'sys/quotas/rate-limit/tenants', { path: hostile, user: hostile, rate: 1 })
  await api('PUT', 'sys/quotas/rate-limit/by-header', { rate: 5, interval: '1h', group_by: 'header:X-Tenant', stack: true })
  await ask(0, 'alice', '/api/x', { 'X-Tenant': hostile })
  await api('PUT', 'sys/routes/odd', { url: BACKEND, match: { paths: [hostile] } })
  for (const address of ['quotas', 'quota/rate-limit/tenants', 'quota/rate-limit/by-header', 'routes']) {
    await open(address)
    await see(hostile)
    assert.equal(await page.locator('main img').count(), 0)
  }
})

test('pages through 10,000 objects of each kind', async () => {
  const many = (make) => Array.from({ length: 10_000 }, (_, i) => make(`many-${i}`))
  await api('PUT', 'sys/apply', { objects: {
    user: many((name) => ({ name, tokens: [name] })),
    route: many((name) => ({ name, url: BACKEND, match: { path_prefix: `/${name}/` } })),
    'quota/rate-limit': many((name) => ({ name, path: `${name}/`, rate: 1 })),
  } })
  for (const noun of ['quotas', 'routes', 'users']) {
    await open(noun)
    await press('Next')
    await see(/51 to 100 of 10,00\d/)
    await capture(`many-${noun}`)
    assert.ok((await page.locator('main *').count()) < 2000)
    await page.getByRole('searchbox').fill('many-9876')
    await see('many-9876')
  }
})

test('warns plainly when a node is in degraded mode', async () => {
  await open('cluster')
  for (const { pid } of nodes.slice(1)) process.kill(pid, 'SIGKILL')
  const load = setInterval(() => ask(0, 'alice'), 200)
  try {
    await see('n1 is in degraded mode: the leader is unreachable, so it enforces 1/3 of each limit')
  } finally {
    clearInterval(load)
  }
  await see('unreachable', rowWith('n2'))
  await capture('on-share')
  await open('quota/rate-limit/gold')
  await press('Sign out')
  await page.getByLabel('Token').waitFor()
  assert.equal(await page.evaluate(() => sessionStorage.length), 0)
})
