// Every page, on a desktop and on a phone, in light and in dark.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { api, ask, audit, button, capture, desktop, dialog, open, page, press, SCREENSHOTS, see, stored } from './harness.js'

const longName = 'x'.repeat(256)
const phone = { width: 360, height: 720 }

// With SCREENSHOTS, both sizes come in both schemes.
const looks = [['desktop', desktop, 'light'], ['phone', phone, 'dark'], ...(SCREENSHOTS ? [['desktop', desktop, 'dark'], ['phone', phone, 'light']] : [])]

async function inEachLook(name) {
  const found = []
  for (const [size, viewport, colorScheme] of looks) {
    await page.setViewportSize(viewport)
    await page.emulateMedia({ colorScheme })
    await capture(`${size}-${colorScheme}-${name}`)
    found.push(...(await audit()).map((problem) => `${name}, ${size}, ${colorScheme}: ${problem}`))
  }
  return found
}

test('passes axe-core and fits the screen, on every page', async () => {
  await api('PUT', `sys/users/${longName}`, { namespace: 'acme', tokens: ['long'] })
  await api('PUT', 'sys/quotas/rate-limit/free/block', { key: 'carol', for: '10m' })
  await api('PUT', 'sys/keys', { user: 'carol', name: 'laptop' })
  await ask('long')
  const { current_revision: revision } = await stored('sys/history?limit=1')
  const found = []
  for (const address of [
    'callers', 'search?text=o', 'quotas', 'quota/rate-limit/monthly', 'edit-quota', 'explain?path=/api/x&user=carol', 'users', 'edit-user/robot',
    'leases', 'namespaces', 'routes', 'backends', 'history?search=gold', `revision/${revision}`, 'cluster', 'caller?user=carol',
  ]) {
    await open(address)
    if (address === 'cluster') await see('3 of 3')
    found.push(...(await inEachLook(address)))
  }
  await press('Set limit of carol under free')
  await button('Save', dialog).waitFor()
  found.push(...(await inEachLook('dialog')))
  await page.keyboard.press('Escape')
  await dialog.waitFor({ state: 'hidden' })
  assert.equal(await page.evaluate(() => document.activeElement.ariaLabel), 'Set limit of carol under free')
  assert.deepEqual(found, [])
})

test('keeps the buttons of a long name on a phone, under that name', async () => {
  await page.setViewportSize(phone)
  await open('quota/rate-limit/monthly?search=xxx')
  const name = await page.locator('td code').boundingBox()
  const box = await page.getByRole('button', { name: 'Block' }).boundingBox()
  assert.ok(box.x + box.width <= phone.width && box.y > name.y && box.y + box.height < name.y + phone.height, JSON.stringify([name, box]))
  await api('DELETE', `sys/users/${longName}`)
})

test('leaves the last button of a page within reach on a phone, under a long message', async () => {
  await page.setViewportSize(phone)
  await open('edit-user')
  await page.evaluate(async () => (await import('./parts/action.js')).report(['Saved', 'a long warning '.repeat(30)]))
  await press('Save')
  await see('This field is required')
  assert.deepEqual(await audit(), [])
  await press('Dismiss')
})

test('follows the system to dark mode, until it is switched', async () => {
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor)
  await page.setViewportSize(desktop)
  await page.emulateMedia({ colorScheme: 'light' })
  const light = await background()
  await page.emulateMedia({ colorScheme: 'dark' })
  assert.notEqual(await background(), light)
  await press('Light / dark')
  assert.equal(await background(), light)
})
