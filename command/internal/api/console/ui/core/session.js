// Who is signed in, and what the token may do. The node says so; the console has no rules of its own.

import { denials, hasStatus, secret, send } from './api.js'
import { Poll } from './poll.js'
import { Store } from './store.js'

/** current outlasts its token, so that the page behind the sign-in form keeps its input. @type {Store<{current?: Session, ended?: string}>} */
export const session = new Store({})

/** @param {string} token @returns {Promise<Answer<Session>>} */
const readSession = (token) => send('sys/internal/ui/session', { headers: { 'X-Vault-Token': token } })

/** @param {string} token */
export async function signIn(token) {
  if (!/^[ -~]+$/.test(token)) throw new Error('token: Enter the root token or an admin token.')
  const { data } = await readSession(token).catch((error) => {
    if (!hasStatus(error, 403)) throw error
    const cause = error.message.replace(/^permission denied:? ?/, '')
    throw new Error(`token: ${cause || 'This token is unknown, has expired or was revoked.'}`)
  })
  secret.set(token)
  session.set({ current: data })
}

export function signOut() {
  secret.set('')
  session.set({})
}

/** @param {Token} [token] */
function whyEnded(token) {
  if (token?.expire_time && Date.parse(token.expire_time) <= Date.now()) return 'Your token has expired.'
  return token ? 'Your token was revoked, or the root token was changed.' : 'Your token has expired, or was revoked.'
}

export const sessionPoll = new Poll(async () => {
  const token = secret.value
  if (!token) return
  const { current } = session.value
  try {
    const { data } = await readSession(token)
    if (token === secret.value && !current) session.set({ current: data })
  } catch (error) {
    if (token !== secret.value || !hasStatus(error, 403)) return
    secret.set('')
    session.set({ current, ended: whyEnded(current?.token) })
  }
}, () => (session.value.current ? 10_000 : 1000))

denials.subscribe(() => sessionPoll.now())

/** may reports whether the token may make the call that has this operationId. @param {string} operation */
export const may = (operation) => session.value.current?.operations.includes(operation) ?? false

/** ownNamespace is empty unless the token is scoped. */
export const ownNamespace = () => session.value.current?.token.namespace ?? ''
