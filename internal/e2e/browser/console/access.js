// What each token is shown, and the end of a session.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { api, button, capture, dialog, field, fill, mint, open, page, press, rowWith, see, settle, signIn, stored, TOKEN } from './harness.js'

const offered = async () => (await page.locator('main :is(button, a.button):visible').allInnerTexts()).filter((text) => text !== 'Dismiss')

test('offers a read-only token nothing that changes', async () => {
  await signIn((await mint({ policy: 'read-only', display_name: 'support' })).client_token)
  await see(/Signed in as support\s*read-only/)
  for (const [address, buttons = []] of [['caller?user=robot'], ['quotas'], ['quota/rate-limit/monthly', ['Download report', 'Changes']], ['users'], ['leases'], ['namespaces'], ['backends']]) {
    await open(address)
    assert.deepEqual(await offered(), buttons, address)
  }
  await open('edit-quota')
  await see('Not allowed')
})

test('shows a scoped token only its namespace, and lets it only tighten', async () => {
  await signIn((await mint({ policy: 'user-admin', namespace: 'acme', display_name: 'acme-admin' })).client_token)
  await see('in acme')
  assert.deepEqual(await page.locator('header nav a').allInnerTexts(), ['Callers', 'Quotas', 'Explain', 'Users', 'Keys', 'Namespaces'])
  for (const address of ['callers', 'users', 'leases', 'quotas', 'quota/rate-limit/free', 'caller?user=carol']) {
    await open(address)
    assert.doesNotMatch(await page.locator('main').innerText(), /robot|globex|per-org|denied|Set limit/, address)
  }
  await press('Throttle')
  await fill({ Requests: '5' })
  await press('Throttle', dialog)
  await button('End throttle of carol').waitFor()
  await capture('scoped')
  await press('End throttle of carol')
  await rowWith('throttle-carol').waitFor({ state: 'detached' })
})

test('says why a session ended, and keeps what was typed', async () => {
  const { client_token: token, accessor } = await mint({ policy: 'root' })
  await signIn(token)
  await open('caller?user=carol')
  await press('Set limit of carol under free')
  await fill({ Rate: '77' })
  await api('PUT', 'auth/token/revoke-accessor', { accessor })
  await settle()
  await see('Your token was revoked')
  assert.doesNotMatch(await page.locator('body').innerText(), /carol/)
  await signIn(TOKEN)
  await press('Save')
  await see('77 per 30h')
  assert.equal((await stored('sys/quotas/rate-limit/free/overrides/carol')).rate, 77)

  await open('edit-quota')
  await fill({ Name: 'half-typed' })
  // The session is swapped in the page, so that the test need not sign in before the token expires.
  const brief = await mint({ policy: 'root', ttl: '1s' })
  await page.evaluate(async (token) => {
    const [{ secret }, { session, sessionPoll }] = await Promise.all([import('./core/api.js'), import('./core/session.js')])
    session.value.current.token.expire_time = new Date().toISOString()
    secret.set(token)
    setTimeout(() => sessionPoll.now(), 1100)
  }, brief.client_token)
  await see('Your token has expired')
  await signIn(TOKEN)
  assert.equal(await field('Name').inputValue(), 'half-typed')
})
