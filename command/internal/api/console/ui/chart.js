// Draws a quota's admitted and refused requests as stacked bars, the newest on the right.

import { h, svg } from './dom.js'
import { count } from './format.js'
import { pollSeconds, ratesOf, samplesKept } from './stats.js'

const refusedIn = (rate) => rate.refused + rate.shadow_refused

function bars(rates, peak, label) {
  const bar = (i, from, size, tone) =>
    size > 0 && svg('rect', { class: tone, x: samplesKept - rates.length + i, width: 0.85, y: 100 - (100 * (from + size)) / peak, height: (100 * size) / peak })
  return svg('svg', { viewBox: `0 0 ${samplesKept} 100`, preserveAspectRatio: 'none', role: 'img', 'aria-label': label },
    rates.map((rate, i) => [bar(i, 0, rate.admitted, 'admitted'), bar(i, rate.admitted, refusedIn(rate), 'refused')]))
}

export function chart(quota, large = false) {
  const rates = ratesOf(quota)
  const peak = Math.max(1, ...rates.map((rate) => rate.admitted + refusedIn(rate)))
  const now = rates.at(-1)
  const admitted = `${count(now?.admitted ?? 0)}/s admitted`
  const refused = `${count(now ? refusedIn(now) : 0)}/s ${quota.shadow ? 'would be refused' : 'refused'}`
  return h('figure', { class: large ? 'chart large' : 'chart' },
    large && h('small', {}, `${count(peak)}/s`),
    bars(rates, peak, `${admitted}, ${refused}`),
    large && h('small', { class: 'axis' }, h('span', {}, `${(samplesKept * pollSeconds) / 60} minutes ago`), h('span', {}, 'now')),
    h('figcaption', {}, h('span', { class: 'admitted' }, admitted), h('span', { class: 'refused' }, refused)))
}
