// Slows one caller down for a time, with a quota that stacks and expires.

import { change, randomID } from '../core/api.js'
import { exactDuration } from '../core/format.js'
import { h } from '../core/preact.js'
import { mayChange, quotaPath } from '../core/quota.js'
import { may } from '../core/session.js'
import { Action, opener } from './action.js'
import { openDialog } from './dialog.js'
import { Prompt } from './form.js'

const prefix = 'throttle-'

/** @param {Quota} quota */
export const isThrottle = (quota) => quota.type === 'rate-limit' && quota.name.startsWith(prefix) && Boolean(quota.user && quota.expires_at)

/** @type {Field[]} */
const fields = [
  { name: 'rate', label: 'Requests', required: true },
  { name: 'interval', label: 'Per', required: true, positive: true, hint: 'Such as 1s or 1m' },
  { name: 'ttl', label: 'For', required: true, positive: true, hint: 'The throttle then ends by itself' },
  { name: 'message', label: 'Message', hint: 'What the caller reads in each 429' },
]

/** @param {string} user @param {JsonObject} limit */
async function create(user, limit) {
  const path = quotaPath({ type: 'rate-limit', name: `${prefix}${user.replace(/\W+/g, '-').slice(0, 40)}-${randomID(2)}` })
  const body = { ...limit, user, group_by: 'none', stack: true }
  try {
    return await change('PUT', path, null, body)
  } catch (error) {
    if (!String(error).includes('similar properties')) throw error
    // The caller has a quota of its own, and no two quotas may have the same selectors.
    return change('PUT', path, null, { ...body, when: 'true' })
  }
}

/** @param {string} user @param {Quota} [running] */
function askToThrottle(user, running) {
  /** @param {(name: string) => string} text */
  async function run(text) {
    const limit = Object.fromEntries(fields.map(({ name }) => [name, text(name) || undefined]))
    const warnings = await (running ? change('PATCH', quotaPath(running), '*', limit) : create(user, limit))
    return [`Throttled ${user} to ${limit.rate} per ${limit.interval}, for ${limit.ttl}`, ...warnings]
  }
  const initial = { rate: String(running?.rate ?? ''), interval: exactDuration(running?.interval ?? 1), ttl: '30m' }
  const intro = "This limit holds for all of the caller's requests together, in addition to its other quotas."
  openDialog(`Throttle ${user}`, h(Prompt, { intro, fields, initial, button: 'Throttle', run }))
}

/** @param {string} user @param {Quota[]} quotas Those of the caller. */
export function throttleButton(user, quotas) {
  const running = quotas.find((quota) => isThrottle(quota) && mayChange(quota, 'patch'))
  return may('writeRateLimitQuota') && opener(running ? 'Change throttle' : 'Throttle', '', () => askToThrottle(user, running))
}

/** @param {Quota} quota */
export function endThrottleAction(quota) {
  const run = async () => [`Ended the throttle of ${quota.user}`, ...(await change('DELETE', quotaPath(quota), '*'))]
  return mayChange(quota, 'delete') && h(Action, { label: 'End throttle', subject: `of ${quota.user}`, run })
}
