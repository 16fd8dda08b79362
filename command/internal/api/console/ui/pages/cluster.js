import { read } from '../api.js'
import { badge, h, heading, refresh, table } from '../dom.js'
import { count, roughDuration } from '../format.js'
import { stats } from '../stats.js'

export function clusterWarnings() {
  return stats.nodes.flatMap(({ node_id: id, error, has_quorum, on_share }) => {
    if (error) return [`${id} does not answer, so its traffic is missing from the charts.`]
    if (on_share) return [`${id} cannot reach a leader and lives on its share: it admits only its own part of each limit, and strict quotas refuse.`]
    return has_quorum ? [] : [`${id} has no quorum. It proxies by its last policy, and refuses changes.`]
  })
}

function stateOf(node) {
  if (node.error) return badge('out of reach', 'bad')
  if (node.on_share) return badge('on its share', 'bad')
  if (!node.has_quorum) return badge('no quorum', 'bad')
  return node.ready ? badge('serving', 'good') : badge('not serving', 'warn')
}

const tile = (label, value) => h('div', { class: 'card tile' }, h('small', {}, label), h('strong', {}, value))

export async function clusterPage() {
  const body = h('div')
  async function update() {
    const { config } = await read('sys/storage/raft/configuration')
    const addressOf = (node) => config.servers.find((server) => server.node_id === node.node_id)?.address
    const live = stats.nodes.filter((node) => !node.error)
    const leader = live.find((node) => node.role === 'leader')
    const details = (node) => [
      node.role === 'leader' ? badge('leader', 'accent') : node.role, addressOf(node), count(node.lag), count(node.in_flight),
      roughDuration((Date.parse(node.time) - Date.parse(node.started)) / 1000),
    ]
    refresh(body,
      h('div', { class: 'tiles' },
        tile('Leader', leader?.node_id ?? 'none'),
        tile('Nodes in reach', `${live.length} of ${stats.nodes.length}`),
        tile('Requests in flight', count(live.reduce((sum, node) => sum + node.in_flight, 0))),
        tile('Oldest unsaved spending', leader ? roughDuration(leader.checkpoint_lag) : 'unknown')),
      table(['Node', 'State', 'Role', 'Peer address', '#Lag in entries', '#In flight', '#Up for'],
        stats.nodes.map((node) => [node.node_id, stateOf(node), ...(node.error ? ['', addressOf(node), '', '', ''] : details(node))])))
  }
  await update()
  return { content: [heading('Cluster'), body], update }
}
