// Says in plain words what the cluster's state means for traffic and for changes.

import { listOf, plural } from './format.js'

/** @typedef {{tone: Tone, title: string, text: string}} Finding */

/** @param {string[]} names */
const areUnreachable = (names) => `${listOf(names)} ${names.length === 1 ? 'is' : 'are'} unreachable`

const withoutLeader = 'Traffic is served with the last known policy, but changes are refused and strict quotas refuse requests.'

/** countVoters takes a member that is not yet known as a voter. @param {NodeStats[]} nodes @param {Member[]} members */
export function countVoters(nodes, members) {
  const voters = nodes.filter((node) => members.find((member) => member.node_id === node.node_id)?.voter ?? true)
  const reachable = voters.filter((node) => !node.error).length
  const majority = Math.floor(voters.length / 2) + 1
  return { all: voters.length, reachable, majority, spare: reachable - majority }
}

/** @param {Health} health @param {NodeStats[]} nodes @param {Member[]} members @returns {Finding[]} */
function quorumFindings(health, nodes, members) {
  const missing = nodes.filter((node) => node.error).map((node) => node.node_id)
  const { all, reachable, majority, spare } = countVoters(nodes, members)
  if (nodes.length > 0 && spare < 0) {
    const cause = `${areUnreachable(missing)}, so ${health.node_id} reaches ${reachable} of ${all} voters and needs ${majority}.`
    return [{ tone: 'bad', title: 'Quorum is lost.', text: `${cause} ${withoutLeader} If only the network has failed, the other nodes may still have a quorum.` }]
  }
  if (!health.has_quorum) return [{ tone: 'bad', title: 'This node has no leader.', text: withoutLeader }]
  if (missing.length === 0) return []
  const margin = spare === 0 ? 'One more failure loses the quorum, and changes are then refused.' : `The cluster can lose ${plural(spare, 'more voter')}.`
  return [{ tone: 'warn', title: `${areUnreachable(missing)}.`, text: `${margin} Traffic counts leave out what is unreachable.` }]
}

/** @param {Health} health @param {NodeStats[]} nodes @returns {Finding[]} */
function degradedFindings(health, nodes) {
  const degraded = new Set(nodes.filter((node) => node.on_share).map((node) => node.node_id))
  if (health.on_share) degraded.add(health.node_id)
  const text = 'The leader is unreachable from there, so only a share of each limit is admitted. Callers may get 429 below their limit.'
  return degraded.size > 0 ? [{ tone: 'bad', title: `Degraded mode on ${listOf([...degraded])}.`, text }] : []
}

/** diagnose returns nothing for a cluster that is well. @param {{health?: Health, lostAt?: Date}} own @param {NodeStats[]} nodes @param {Member[]} members @returns {Finding[]} */
export function diagnose({ health, lostAt }, nodes, members) {
  if (lostAt) {
    const text = `The cluster's state is unknown, and this page is as it was at ${lostAt.toLocaleTimeString()}. The console keeps trying. Another node may still answer.`
    return [{ tone: 'bad', title: 'This node does not answer.', text }]
  }
  if (!health) return []
  /** @type {Finding[]} */
  const stopped = health.sealed ? [{ tone: 'bad', title: `${health.node_id} is not serving.`, text: 'It is starting or stopping, or has failed a health check.' }] : []
  return [...stopped, ...quorumFindings(health, nodes, members), ...degradedFindings(health, nodes)]
}

/** warningsOf returns the warnings of every node's sys/health. @param {Health | undefined} health @param {NodeStats[]} nodes */
export function warningsOf(health, nodes) {
  const others = nodes.filter((node) => node.node_id !== health?.node_id)
  return [health ?? [], others].flat().flatMap(({ node_id: node, warnings = [] }) => warnings.map((text) => ({ node, text })))
}
