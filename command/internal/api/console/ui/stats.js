// Keeps the last minutes of every quota's traffic, summed over the nodes.

import { read } from './api.js'

export const pollSeconds = 2
export const samplesKept = 60

export const stats = { nodes: [], samples: [], totals: new Map() }

const keyOf = (quota) => `${quota.type}/${quota.name}`
const counters = ['admitted', 'refused', 'shadow_refused']
const none = { admitted: 0, refused: 0, shadow_refused: 0, blocked_keys: 0, slots_in_use: 0 }

function add(sums, key, field, amount) {
  if (!sums.has(key)) sums.set(key, { ...none })
  sums.get(key)[field] += amount
}

// Each node's rate comes from its own clock and counters, so one that restarts or is unreachable makes no spike.
function addRates(sample, node, before) {
  const seconds = (Date.parse(node.time) - Date.parse(before?.time)) / 1000
  if (node.error || before?.started !== node.started || !(seconds > 0)) return
  const earlier = new Map((before.quotas ?? []).map((quota) => [keyOf(quota), quota]))
  for (const quota of node.quotas ?? []) {
    for (const field of counters) {
      const grown = quota[field] - (earlier.get(keyOf(quota))?.[field] ?? 0)
      if (grown > 0) add(sample, keyOf(quota), field, grown / seconds)
    }
  }
}

export async function pollStats() {
  const { nodes } = await read('sys/stats')
  const sample = new Map()
  stats.totals = new Map()
  for (const node of nodes) {
    addRates(sample, node, stats.nodes.find((before) => before.node_id === node.node_id))
    for (const quota of node.quotas ?? []) {
      for (const field in none) add(stats.totals, keyOf(quota), field, quota[field])
    }
  }
  if (stats.nodes.length) stats.samples = [...stats.samples, sample].slice(-samplesKept)
  stats.nodes = nodes
}

export const totalsOf = (quota) => stats.totals.get(keyOf(quota)) ?? none

// ratesOf returns the requests a second in each sample, oldest first.
export const ratesOf = (quota) => stats.samples.map((sample) => sample.get(keyOf(quota)) ?? none)
