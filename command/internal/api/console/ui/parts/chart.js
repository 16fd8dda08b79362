// Draws a quota's traffic as stacked bars, the newest on the right.

import { count } from '../core/format.js'
import { h } from '../core/preact.js'
import { useStore } from '../core/store.js'
import { countsIn, millisecondsKept, traffic } from '../core/traffic.js'

const barWidth = 1700

/** seriesOf returns the lower and the upper part of a bar, and their captions. @param {Quota} quota @param {Counts} counts */
function seriesOf(quota, counts) {
  if (quota.type === 'concurrency') {
    return { low: counts.slots_in_use, high: counts.queued, unit: '', captions: [`${count(counts.slots_in_use)} in flight`, `${count(counts.queued)} queued`] }
  }
  const refused = counts.refused + counts.shadow_refused
  const captions = [`${count(counts.admitted)}/s admitted`, `${count(refused)}/s ${quota.shadow ? 'would be refused' : 'refused'}`]
  return { low: counts.admitted, high: refused, unit: '/s', captions }
}

/** @param {{quota: Quota, large?: boolean}} props */
export function Chart({ quota, large }) {
  const { samples, totals } = useStore(traffic)
  const bars = samples.map(({ at, quotas }) => ({ at, ...seriesOf(quota, countsIn(quotas, quota)) }))
  const now = seriesOf(quota, countsIn(quota.type === 'concurrency' ? totals : (samples.at(-1)?.quotas ?? new Map()), quota))
  const peak = Math.max(1, ...bars.map(({ low, high }) => low + high))
  const start = (samples.at(-1)?.at ?? 0) + barWidth - millisecondsKept

  /** @param {number} at @param {number} from @param {number} size @param {string} tone */
  const bar = (at, from, size, tone) =>
    size > 0 && h('rect', { class: tone, x: at - start, width: barWidth, y: 100 - (100 * (from + size)) / peak, height: (100 * size) / peak })
  return h('figure', { class: large ? 'chart large' : 'chart' },
    large && h('small', { class: 'peak' }, count(peak), now.unit),
    h('svg', { viewBox: `0 0 ${millisecondsKept} 100`, preserveAspectRatio: 'none', role: 'img', 'aria-label': `The last two minutes, with a peak of ${count(peak)}${now.unit}` },
      bars.map(({ at, low, high }) => h('g', { key: at }, bar(at, 0, low, 'good'), bar(at, low, high, 'bad')))),
    large && h('small', { class: 'axis' }, h('span', null, '2 minutes ago'), h('span', null, 'now')),
    h('figcaption', null, h('span', { class: 'good' }, now.captions[0]), h('span', { class: 'bad' }, now.captions[1])))
}
