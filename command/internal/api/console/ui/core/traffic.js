// Keeps the last minutes of every quota's traffic, summed over the nodes.

import { Store } from './store.js'

export const millisecondsKept = 120_000

// Over a shorter time, a few requests would read as a peak.
const minSampleSeconds = 1.5

/** In samples the counters are rates. In totals they run from each node's start. @type {Store<{samples: Sample[], totals: Map<string, Counts>}>} */
export const traffic = new Store({ samples: [], totals: new Map() })

const counters = /** @type {const} */ (['admitted', 'refused', 'shadow_refused'])
const gauges = /** @type {const} */ (['blocked_keys', 'slots_in_use', 'queued'])

/** @type {Counts} */
const none = { admitted: 0, refused: 0, shadow_refused: 0, blocked_keys: 0, slots_in_use: 0, queued: 0 }

/** @param {QuotaName} quota */
const keyOf = (quota) => `${quota.type}/${quota.name}`

/** @param {Map<string, Counts>} sums @param {QuotaName} quota */
export const countsIn = (sums, quota) => sums.get(keyOf(quota)) ?? none

/** @param {Map<string, Counts>} sums @param {QuotaName} quota @param {keyof Counts} field @param {number} amount */
function add(sums, quota, field, amount) {
  const counts = countsIn(sums, quota)
  sums.set(keyOf(quota), { ...counts, [field]: counts[field] + (amount || 0) })
}

/** @param {NodeStats} node @param {NodeStats} before */
const secondsBetween = (node, before) => (Date.parse(node.time) - Date.parse(before.time)) / 1000

/** Each node's rate comes from its own clock and counters, so one that restarts or was unreachable makes no peak. @type {Map<string, NodeStats>} */
let previous = new Map()

/** @param {Map<string, Counts>} rates @param {NodeStats} node @param {NodeStats} before */
function addRates(rates, node, before) {
  const earlier = new Map(before.quotas.map((quota) => [keyOf(quota), quota]))
  for (const quota of node.quotas) {
    for (const field of counters) add(rates, quota, field, Math.max(0, quota[field] - countsIn(earlier, quota)[field]) / secondsBetween(node, before))
    for (const field of gauges) add(rates, quota, field, quota[field])
  }
}

/** @param {NodeStats[]} nodes */
export function addSample(nodes) {
  const answered = nodes.filter((node) => !node.error)
  const totals = new Map()
  for (const quota of answered.flatMap((node) => node.quotas)) {
    for (const field of [...counters, ...gauges]) add(totals, quota, field, quota[field])
  }
  const pairs = answered.flatMap((node) => {
    const before = previous.get(node.node_id)
    return before?.started === node.started && secondsBetween(node, before) >= 0 ? [{ node, before }] : []
  })
  const samples = traffic.value.samples.filter((sample) => sample.at > Date.now() - millisecondsKept)
  if (pairs.every(({ node, before }) => secondsBetween(node, before) >= minSampleSeconds)) {
    const rates = new Map()
    for (const { node, before } of pairs) addRates(rates, node, before)
    if (pairs.length > 0) samples.push({ at: Date.now(), quotas: rates })
    previous = new Map(answered.map((node) => [node.node_id, node]))
  }
  traffic.set({ samples, totals })
}
