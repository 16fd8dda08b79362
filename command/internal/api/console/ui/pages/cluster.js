import { read } from '../api.js'
import { badge, h, heading, refresh, table } from '../dom.js'
import { count, roughDuration } from '../format.js'
import { stats } from '../stats.js'

const failingChecks = () => stats.nodes.flatMap(({ node_id: id, warnings = [] }) => warnings.map((warning) => `${id}: ${warning}`))

export const clusterWarnings = () => [...quorumWarnings(), ...failingChecks()]

function quorumWarnings() {
  return stats.nodes.flatMap(({ node_id: id, error, has_quorum, on_share }) => {
    if (error) return [`${id} is unreachable, so its traffic is missing from the charts.`]
    if (on_share) return [`${id} is in degraded mode: the leader is unreachable, so it enforces 1/${stats.nodes.length} of each limit, and strict quotas refuse requests.`]
    return has_quorum ? [] : [`${id} has no quorum. It serves traffic with its last known policy, and refuses changes.`]
  })
}

function stateOf(node) {
  if (node.error) return badge('unreachable', 'bad')
  if (node.on_share) return badge('degraded', 'bad')
  if (!node.has_quorum) return badge('no quorum', 'bad')
  return node.ready ? badge('healthy', 'good') : badge('not serving', 'warn')
}

const tile = (label, value) => h('div', { class: 'card tile' }, h('small', {}, label), h('strong', {}, value))

export async function clusterPage() {
  const body = h('div')
  async function update() {
    const { config } = await read('sys/storage/raft/configuration')
    const serverOf = (node) => config.servers.find((server) => server.node_id === node.node_id) ?? {}
    const addressOf = (node) => serverOf(node).address
    const releaseOf = (node) => `${serverOf(node).authd_version || 'not reported'} (level ${serverOf(node).feature_level ?? 1})`
    const live = stats.nodes.filter((node) => !node.error)
    const leader = live.find((node) => node.role === 'leader')
    const details = (node) => [
      node.role === 'leader' ? badge('leader', 'accent') : node.role, addressOf(node), count(node.lag), count(node.in_flight),
      roughDuration((Date.parse(node.time) - Date.parse(node.started)) / 1000),
    ]
    refresh(body,
      h('div', { class: 'tiles' },
        tile('Leader', leader?.node_id ?? 'none'),
        tile('Reachable nodes', `${live.length} of ${stats.nodes.length}`),
        tile('Requests in flight', count(live.reduce((sum, node) => sum + node.in_flight, 0))),
        tile('Replication lag of counters', leader ? roughDuration(leader.checkpoint_lag) : 'unknown')),
      table(['Node', 'State', 'Role', 'Peer address', '#Lag in entries', '#In flight', '#Uptime', 'Release'],
        stats.nodes.map((node) => [node.node_id, stateOf(node), ...(node.error ? ['', addressOf(node), '', '', ''] : details(node)), releaseOf(node)])))
  }
  await update()
  return { content: [heading('Cluster'), body], update }
}
