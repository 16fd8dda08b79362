// What the console's tests share: the browser, the cluster's API and its faults.
//
// SCREENSHOTS names a directory in which each page is saved. CONSOLE_DIR names one from which the console's files are
// served in place of those in the binary.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { createHmac } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { after, afterEach } from 'node:test'
import { chromium } from 'playwright-core'

export const { TOKEN, BACKEND, DEAD_BACKEND, DNS, SCREENSHOTS } = process.env
const { FAULTS, CHROMIUM, CONSOLE_DIR, WAIT_SECONDS = 60 } = process.env
export const nodes = JSON.parse(process.env.NODES)

const executablePath = CHROMIUM ?? execFileSync('sh', ['-c', 'command -v chromium || command -v google-chrome']).toString().trim()
const browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] })
export const desktop = { width: 1200, height: 720 }
export const page = await browser.newPage({ viewport: desktop, locale: 'en-US', reducedMotion: 'reduce' })
page.setDefaultTimeout(WAIT_SECONDS * 1000)
after(() => browser.close())

if (CONSOLE_DIR) {
  await page.route(/\/ui\/.+\.(js|css)$/, (route) => route.fulfill({ path: CONSOLE_DIR + new URL(route.request().url()).pathname.slice('/ui'.length) }))
}

// writes holds the requests of the present test that change something.
export const writes = []
const faults = []
page.on('pageerror', (error) => faults.push(error.stack))
page.on('console', (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()))
page.on('dialog', (dialog) => (faults.push('a script ran'), dialog.dismiss()))
page.on('request', (request) => {
  const url = request.url()
  if (!url.replace(/^blob:/, '').startsWith(nodes[0].admin)) faults.push(`loaded ${url}`)
  if (request.method() === 'GET' || /quotas\/(explain|caller)/.test(url)) return
  writes.push(request)
  const headers = request.headers()
  // A rollback is checked against its own revision.
  if (!headers['if-match'] && !headers['if-none-match'] && !headers['idempotency-key'] && !url.includes('/rollback')) faults.push(`wrote ${url} with no precondition`)
})
afterEach(() => {
  writes.length = 0
  assert.deepEqual(faults.splice(0), [])
})

export async function api(method, path, body) {
  const response = await fetch(`${nodes[1].admin}/v1/${path}`, { method, headers: { 'X-Vault-Token': TOKEN }, body: body && JSON.stringify(body) })
  const text = await response.text()
  assert.ok(response.ok, `${path}: ${text}`)
  return text && JSON.parse(text)
}

export const apply = (objects) => api('PUT', 'sys/apply', { objects })
export const stored = async (path) => (await api('GET', path)).data
export const fault = (verb, node) => fetch(`${FAULTS}/${verb}/${node}`, { method: 'POST' })

let sent = 0

// ask sends a request through the next node's proxy, and returns its status.
export async function ask(token, path = '/api/x', headers = {}, node = nodes[sent++ % nodes.length]) {
  const response = await fetch(node.proxy + path, { headers: { Authorization: `Bearer ${token}`, ...headers } })
  await response.text()
  return response.status
}

// settle returns once every node has applied every write so far.
export const settle = () => Promise.all(nodes.map(({ admin }) => fetch(`${admin}/v1/sys/quotas/config`, { headers: { 'X-Vault-Token': TOKEN } }).then((answer) => answer.text())))

export const jwtSecret = 'a secret that is long enough for HS256'

export function jwt(claims) {
  const signed = [{ alg: 'HS256' }, { exp: 4102444800, ...claims }].map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.')
  return `${signed}.${createHmac('sha256', jwtSecret).update(signed).digest('base64url')}`
}

export const loaded = () => page.waitForFunction(() => document.querySelector('h1') && !document.querySelector('.loading'))

// open goes by way of another address, so that the page starts afresh.
export async function open(address) {
  await settle()
  await page.evaluate(async (hash) => {
    for (const step of ['#/quota/none', hash]) {
      await new Promise((resolve) => {
        addEventListener('hashchange', () => setTimeout(resolve), { once: true })
        location.hash = step
      })
    }
  }, `#/${address}`)
  await loaded()
}

export const see = (text, within = page) => within.getByText(text).filter({ visible: true }).first().waitFor()
export const dialog = page.locator('dialog')
export const message = page.locator('#message')
export const banner = page.locator('#banner')
export const button = (name, within = page) => within.getByRole('button', { name, exact: true })
export const press = (name, within) => button(name, within).click()
export const follow = (name) => page.getByRole('link', { name, exact: true }).first().click()
export const field = (label) => page.getByLabel(label, { exact: true })
export const rowWith = (text) => page.locator('tbody tr').filter({ hasText: text })
export const errorOf = (name) => page.locator(`[id$="-${name}-error"]`)

export async function fill(values) {
  for (const [label, value] of Object.entries(values)) await field(label).fill(value)
}

export async function signIn(token) {
  if (await button('Sign out').count()) await press('Sign out')
  await field('Token').fill(token)
  await page.keyboard.press('Enter')
  await button('Sign out').waitFor()
}

export async function mint(body) {
  const { auth } = await api('PUT', 'auth/token/create', body)
  await settle()
  return auth
}

export const capture = (name, fullPage = true) => SCREENSHOTS && page.screenshot({ path: `${SCREENSHOTS}/${name.replace(/\W+/g, '-').slice(0, 60)}.png`, fullPage })

const axeSource = readFileSync(new URL('../node_modules/axe-core/axe.min.js', import.meta.url), 'utf8')

// audit returns what axe-core finds wrong with the page as it is, and whether anything is too wide for the screen.
export async function audit() {
  if (!(await page.evaluate(() => 'axe' in window))) await page.evaluate(axeSource)
  return page.evaluate(async () => {
    const { violations } = await axe.run({ preload: false, resultTypes: ['violations'] })
    const found = violations.map(({ id, nodes }) => `${id}: ${nodes[0].html.slice(0, 120)} ${nodes[0].failureSummary}`)
    const { scrollWidth, clientWidth } = document.querySelector('dialog[open]') ?? document.documentElement
    return scrollWidth > clientWidth ? [...found, 'too wide'] : found
  })
}
