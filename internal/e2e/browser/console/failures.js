// What the console says while nodes fail. It is open on n1.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { audit, banner, capture, desktop, fault, field, open, page, press, rowWith, see, signIn, TOKEN } from './harness.js'

test('shows releases and feature levels, and how many failures the cluster bears', async () => {
  await open('cluster')
  await see('keeps its quorum if 1 voter fails')
  await rowWith('n3').locator('[data-label="Feature level"]').getByText('2').waitFor()
  assert.match(await rowWith('n3').locator('[data-label=Release]').innerText(), /\d+\.\d+/)
})

test('shows a node that hangs as unknown, and recovers with no reload', async (t) => {
  await fault('hang', 'n1')
  const started = performance.now()
  try {
    await see('This node does not answer', banner)
    t.diagnostic(`unknown after ${Math.round(performance.now() - started)} ms`)
    assert.doesNotMatch(await page.locator('main').innerText(), /3 of 3|serving/)
    await capture('own-node-hangs')
    await page.setViewportSize({ width: 360, height: 720 })
    const lines = await page.locator('.tile strong').first().evaluate((value) => {
      const range = new Range()
      range.selectNodeContents(value)
      return range.getClientRects().length
    })
    assert.equal(lines, 1, '"unknown" is broken over lines on a phone')
    await page.setViewportSize(desktop)
  } finally {
    await fault('resume', 'n1')
  }
  await see('Every node is reachable')
  await banner.locator('.notice').first().waitFor({ state: 'detached' })
})

test('says that one more failure loses the quorum, and then that it is lost', async () => {
  await fault('kill', 'n3')
  await see('n3 is unreachable. One more failure loses the quorum', banner)
  await page.getByRole('table', { name: 'Health warnings' }).getByText('n3').first().waitFor()
  await capture('one-node-down')
  await fault('isolate', 'n1')
  await see('Quorum is lost. n2 and n3 are unreachable, so n1 reaches 1 of 3 voters and needs 2', banner)
  await capture('quorum-lost')
  assert.deepEqual(await audit(), [])
})

test('signs in and reads with no quorum, and does not guess at usage', async () => {
  await signIn(TOKEN)
  await page.evaluate(() => (location.hash = '#/caller?user=bob'))
  await see('It is unknown whether a quota refuses this caller')
  await rowWith('monthly').waitFor()
})

test('recovers after its own node was dead', async () => {
  await fault('kill', 'n1')
  await see('This node does not answer', banner)
  await fault('heal', 'n1')
  await fault('start', 'n3')
  await fault('start', 'n1')
  await see('No quota is known to refuse this caller now')
  await page.locator('.notice.bad').first().waitFor({ state: 'detached' })
  await press('Sign out')
  await field('Token').waitFor()
  assert.equal(await page.evaluate(() => sessionStorage.length), 0)
})
