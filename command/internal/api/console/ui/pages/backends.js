import { change, join, list, read } from '../core/api.js'
import { count, listOf } from '../core/format.js'
import { useLive } from '../core/live.js'
import { Fragment, h } from '../core/preact.js'
import { may } from '../core/session.js'
import { Action } from '../parts/action.js'
import { badge, code, detail, empty, Heading, loaded, section } from '../parts/basics.js'
import { paged } from '../parts/paged.js'
import { table } from '../parts/table.js'

/** @type {Record<string, Tone>} */
const tones = { up: 'good', down: 'bad', benched: 'warn', draining: 'warn' }

/** Each node has its own view of a server. @typedef {(Server & {node: string})[]} Views */

/** @param {BackendStatus} status @returns {Views[]} */
function viewsByServer(status) {
  const views = status.nodes.flatMap((node) => node.servers.map((server) => ({ ...server, node: node.node_id })))
  return [...Map.groupBy(views, (view) => view.name).values()]
}

/** @param {Views} views */
function states(views) {
  const byState = Map.groupBy(views, (view) => view.state)
  return [...byState].map(([state, own]) => {
    // The API's name for an ejected server is "benched".
    const label = state === 'benched' ? 'ejected' : state
    return badge(byState.size > 1 ? `${label} on ${own.map((view) => view.node).join(', ')}` : label, tones[state])
  })
}

/** isLastHealthy reports whether some node has no other server to send requests to. @param {BackendStatus} status @param {string} name */
function isLastHealthy(status, name) {
  return status.nodes.some(({ servers }) => {
    const inService = servers.filter((server) => server.weight > 0 && ['up', 'benched'].includes(server.state))
    return inService.some((server) => server.name === name) && !inService.some((server) => server.name !== name && server.state === 'up')
  })
}

/** @param {string} backend @param {Answer<BackendStatus>} status @param {Server} server */
function serverActions(backend, status, { name, state }) {
  const subject = `${name} in ${backend}`
  const lastOne = isLastHealthy(status.data, name) && `This is the last healthy server of ${backend}. Without it, requests to the backend get 503.`
  /** @param {string} label @param {string} done @param {string | false} question */
  function button(label, done, question) {
    const path = `${join('sys/backends', backend)}/${label.toLowerCase()}`
    return h(Action, { label, subject, question, run: async () => [`${done} ${subject}`, ...(await change('POST', path, status.etag, { server: name }))] })
  }
  return [
    ['draining', 'disabled'].includes(state) ? button('Enable', 'Enabled', false) : button('Drain', 'Started to drain', lastOne),
    state !== 'disabled' && button('Disable', 'Disabled', lastOne),
  ]
}

/** @param {string} backend @param {Answer<BackendStatus>} status */
function serverTable(backend, status) {
  const servers = viewsByServer(status.data)
  const silent = status.data.nodes.filter((node) => node.error).map((node) => node.node_id)
  /** @param {'active' | 'requests' | 'failures'} field */
  const total = (field) => (/** @type {Views} */ views) => count(views.reduce((sum, view) => sum + view[field], 0))
  return [
    servers.length === 0 ? empty('No server has been discovered.') : table(`Servers of ${backend}`, servers, ([server]) => server.name, [
      { title: 'Server', cell: ([server]) => [code(server.name), ' ', server.backup && badge('backup')] },
      { title: 'State', cell: states },
      { title: 'Weight', kind: 'number', cell: ([server]) => server.weight },
      { title: 'Active', kind: 'number', cell: total('active') },
      { title: 'Requests', kind: 'number', cell: total('requests') },
      { title: 'Failures', kind: 'number', cell: total('failures') },
      { title: 'Last check', cell: ([server]) => server.last_check || null },
      may('drainServer') && { title: 'Actions', kind: 'actions', cell: ([server]) => serverActions(backend, status, server) },
    ]),
    silent.length > 0 && h('p', null, detail(`This leaves out ${listOf(silent)}, which did not answer.`)),
  ]
}

/** @param {{backend: Backend}} props */
function BackendSection({ backend: { name, balance } }) {
  /** @type {Live<Answer<BackendStatus>>} */
  const live = useLive(() => read(`${join('sys/backends', name)}/status`), name)
  const queued = live.data?.data.nodes.reduce((sum, node) => sum + node.queued, 0) ?? 0
  return section(name, [queued > 0 && badge(`${count(queued)} queued`, 'warn'), balance && badge(balance)], loaded(live, (status) => serverTable(name, status)))
}

export function BackendsPage() {
  /** @param {Backend[]} backends */
  const show = (backends) => backends.map((backend) => h(BackendSection, { key: backend.name, backend }))
  return h(Fragment, null,
    h(Heading, { title: 'Backends' }),
    paged({ noun: 'backends', limit: 10, whenEmpty: 'There are no backends. A route with a url of its own needs none.', show, load: (page) => list('sys/backends', page) }))
}
