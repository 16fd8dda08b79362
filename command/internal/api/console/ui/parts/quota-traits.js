// The badges that say how a quota differs from a plain one.

import { count, timeUntil } from '../core/format.js'
import { h } from '../core/preact.js'
import { useStore } from '../core/store.js'
import { countsIn, traffic } from '../core/traffic.js'
import { badge } from './basics.js'

/** A condition of "true" only sets a quota apart from another that has the same selectors. @param {Quota} quota */
export const isConditional = (quota) => Boolean(quota.when) && quota.when !== 'true'

/** @param {{quota: Quota}} props */
export function QuotaTraits({ quota }) {
  const { blocked_keys: blocked } = countsIn(useStore(traffic).totals, quota)
  return h('span', { class: 'traits' },
    quota.user && badge(`user ${quota.user}`),
    quota.role && badge(`role ${quota.role}`),
    quota.methods?.length > 0 && badge(quota.methods.join(', ')),
    isConditional(quota) && badge('conditional'),
    quota.group_by && badge(quota.group_by === 'none' ? 'one bucket' : `by ${quota.group_by}`),
    quota.inheritable && quota.path && badge('inherited'),
    quota.stack && badge('stacks', 'accent'),
    quota.consistency && quota.consistency !== 'cluster' && badge(quota.consistency, 'accent'),
    quota.shadow && badge('shadow', 'warn'),
    quota.expires_at && badge(`ends in ${timeUntil(quota.expires_at)}`, 'warn'),
    quota.type === 'lease-count' && (quota.counter ?? 0) >= (quota.max_leases ?? 0) && badge('full', 'bad'),
    blocked > 0 && badge(`${count(blocked)} blocked`, 'bad'))
}
