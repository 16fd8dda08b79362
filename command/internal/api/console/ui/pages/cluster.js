import { members, nodes, ownNode } from '../core/cluster.js'
import { countVoters, diagnose, warningsOf } from '../core/diagnosis.js'
import { count, plural, roughDuration } from '../core/format.js'
import { Fragment, h } from '../core/preact.js'
import { useStore } from '../core/store.js'
import { badge, detail, empty, Heading, notice, section, tile } from '../parts/basics.js'
import { table } from '../parts/table.js'

/** A row has no stats while the node's state is unknown. @typedef {{id: string, stats?: NodeStats, member?: Member}} Row */

/** @param {Row} row */
function stateOf({ stats, member }) {
  if (!stats) return badge('unknown')
  if (stats.error) return badge(member?.stopped ? 'stopped' : 'unreachable', 'bad')
  if (member?.failing_checks) return [badge('unhealthy', 'bad'), detail(`answers 503: ${member.failing_checks}`)]
  if (!stats.ready) return badge('not serving', 'bad')
  if (stats.on_share) return [badge('degraded', 'bad'), detail('admits a share of each limit')]
  if (!stats.has_quorum) return [badge('no quorum', 'bad'), detail('serves, but refuses changes')]
  return badge('serving', 'good')
}

/** @param {Row[]} rows @param {Health} [health] */
function nodeTable(rows, health) {
  /** @param {(stats: NodeStats) => Children} show */
  const ifAnswered = (show) => (/** @type {Row} */ { stats }) => (stats && !stats.error ? show(stats) : null)
  return table('Nodes', rows, ({ id }) => id, [
    { title: 'Node', cell: ({ id, member }) => [id, ' ', id === health?.node_id && badge('this node'), member?.voter === false && badge('no vote'), detail(member?.address)] },
    { title: 'State', cell: stateOf },
    { title: 'Role', cell: ifAnswered(({ role }) => (role === 'leader' ? badge('leader', 'accent') : role)) },
    { title: 'Release', cell: ({ member }) => member && (member.authd_version || 'not reported') },
    { title: 'Feature level', kind: 'number', cell: ({ member }) => member?.feature_level },
    { title: 'Lag in entries', kind: 'number', cell: ifAnswered((stats) => count(stats.lag)) },
    { title: 'In flight', kind: 'number', cell: ifAnswered((stats) => count(stats.in_flight)) },
    { title: 'Uptime', kind: 'number', cell: ifAnswered((stats) => roughDuration((Date.parse(stats.time) - Date.parse(stats.started)) / 1000)) },
  ])
}

/** @param {NodeStats[]} all @param {Health} [health] */
function tiles(all, health) {
  const answered = all.filter((node) => !node.error)
  const leader = answered.find((node) => node.role === 'leader')
  /** @param {string} text */
  const ifKnown = (text) => (all.length > 0 ? text : 'unknown')
  return h('div', { class: 'tiles' },
    tile('Reachable nodes', ifKnown(`${answered.length} of ${all.length}`)),
    tile('Leader', ifKnown(leader?.node_id ?? 'none')),
    tile('Feature level', health?.cluster_feature_level ?? 'unknown'),
    tile('Requests in flight', ifKnown(count(answered.reduce((sum, node) => sum + node.in_flight, 0)))),
    tile('Replication lag of counters', leader ? roughDuration(leader.checkpoint_lag) : 'unknown'))
}

/** @param {NodeStats[]} all @param {Member[]} known */
function marginNotice(all, known) {
  const { spare } = countVoters(all, known)
  const margin = spare > 0 ? `The cluster keeps its quorum if ${plural(spare, 'voter')} ${spare === 1 ? 'fails' : 'fail'}.` : 'It has no voter to spare: one failure loses the quorum.'
  return notice('good', h('strong', null, 'Every node is reachable.'), ` ${margin}`)
}

/** @param {Member[]} known @param {Health} [health] */
function upgradeNotice(known, health) {
  const level = health?.cluster_feature_level ?? Infinity
  return known.some((member) => member.feature_level > level) &&
    notice('accent', h('strong', null, 'An upgrade is under way.'), ` The cluster stays at feature level ${level}, and refuses newer features, until every member is upgraded.`)
}

export function ClusterPage() {
  const own = useStore(ownNode)
  const all = useStore(nodes)
  const known = useStore(members)
  const ids = [...new Set([...all, ...known].map((node) => node.node_id))].sort()
  const rows = ids.map((id) => ({ id, stats: all.find((node) => node.node_id === id), member: known.find((member) => member.node_id === id) }))
  const warnings = warningsOf(own.health, all)
  return h(Fragment, null,
    h(Heading, { title: 'Cluster' }),
    all.length > 0 && diagnose(own, all, known).length === 0 && marginNotice(all, known),
    upgradeNotice(known, own.health),
    tiles(all, own.health),
    rows.length > 0 && nodeTable(rows, own.health),
    section('Health warnings', null, warnings.length === 0
      ? empty(all.length > 0 ? 'No node that answers has a warning.' : 'Unknown.')
      : table('Health warnings', warnings, ({ node, text }) => node + text, [{ title: 'Node', cell: ({ node }) => node }, { title: 'Warning', cell: ({ text }) => text }])))
}
