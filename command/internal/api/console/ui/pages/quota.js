import { change, findLatest, objectPath, read, readVersion, wasOvertaken } from '../api.js'
import { chart } from '../chart.js'
import { action, badge, empty, h, heading, refresh, table } from '../dom.js'
import { count, limitOf, roughDuration } from '../format.js'
import { totalsOf } from '../stats.js'
import { quotaAddress, traitsOf } from './quotas.js'

export async function quotaPage(type, name) {
  const path = objectPath(objectPath('sys/quotas', type), name)
  let { data: quota, etag } = await readVersion(path)
  const [traffic, keys] = [h('div'), h('div')]

  // act changes the quota as the page shows it. If it is no longer so, the page catches up, and the user decides again.
  async function act(method, target, body) {
    try {
      await change(method, target, etag, body)
    } catch (error) {
      if (!wasOvertaken(error)) throw error
      const latest = await findLatest(path)
      if (!latest) throw new Error('Nothing was done, because someone else has deleted this quota.')
      quota = latest.data
      etag = latest.etag
      await update()
      throw new Error('Nothing was done, because someone else has changed this quota. The page now shows their change.')
    }
  }

  function keyRow({ key, limit, remaining, reset, blocked, blocked_for }) {
    const refill = () => act('POST', `${path}/reset`, { key }).then(update)
    return [
      h('code', {}, key), `${count(remaining)} of ${count(limit)}`, reset > 0 && roughDuration(reset),
      blocked && badge(`for ${roughDuration(blocked_for)}`, 'bad'),
      type === 'rate-limit' && action(blocked ? 'Unblock' : 'Refill', key, refill),
    ]
  }

  async function update() {
    const totals = totalsOf(quota)
    refresh(traffic,
      h('p', { class: 'badges' }, h('strong', {}, limitOf(quota)), ' on ', quota.path ? h('code', {}, quota.path) : 'everything', ' ', traitsOf(quota)),
      type !== 'lease-count' && h('div', { class: 'card' }, chart(quota, true),
        h('small', {}, `Over all nodes since each started: ${count(totals.admitted)} admitted, ${count(totals.refused + totals.shadow_refused)} over the limit.`)))
    const usage = await read(`${path}/usage?limit=50`).catch((error) => ({ error }))
    refresh(keys,
      h('h2', {}, 'Blocked and busiest keys'),
      usage.keys?.length
        ? [table(['Key', '#Remaining', '#Full in', 'Blocked', 'Action'], usage.keys.map(keyRow)),
          h('small', {}, `${count(usage.tracked_keys)} tracked, ${count(usage.blocked_keys)} blocked`)]
        : empty(usage.error?.message ?? 'No bucket is in use.'))
  }

  const remove = () => act('DELETE', path).then(() => (location.hash = '#/quotas'))
  await update()
  const title = heading(quota.name,
    h('a', { class: 'button', href: quotaAddress(quota, 'edit-quota') }, 'Edit'),
    action('Delete', 'this quota', remove, `Delete the quota "${quota.name}"? Its counters are deleted too.`))
  return { content: [title, traffic, keys], update }
}
