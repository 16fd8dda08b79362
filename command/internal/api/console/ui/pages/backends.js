import { change, list, objectPath, readVersion, wasOvertaken } from '../api.js'
import { action, badge, empty, h, heading, pager, table } from '../dom.js'
import { count } from '../format.js'

const tones = { up: 'good', down: 'bad', benched: 'warn', draining: 'warn' }

// The API's name for an ejected server is "benched".
const labelOf = (state) => (state === 'benched' ? 'ejected' : state)

// viewsByServer turns each node's list of servers into each server's list of views.
function viewsByServer(status) {
  const servers = new Map()
  for (const node of status.nodes) {
    for (const server of node.servers ?? []) servers.set(server.name, [...(servers.get(server.name) ?? []), { ...server, node: node.node_id }])
  }
  return [...servers.values()]
}

function states(views) {
  const distinct = [...new Set(views.map((view) => view.state))]
  const where = (state) => views.filter((view) => view.state === state).map((view) => view.node).join(', ')
  return distinct.map((state) => badge(distinct.length > 1 ? `${labelOf(state)} on ${where(state)}` : labelOf(state), tones[state]))
}

export async function backendsPage() {
  const statuses = new Map()
  const asked = new Set()

  // A status that is read during a change may show that change with the ETag from before it, so it is dropped.
  let changesStarted = 0
  let changesEnded = 0

  async function fetchStatus(name) {
    asked.add(name)
    const endedBefore = changesEnded
    const status = await readVersion(`${objectPath('sys/backends', name)}/status`).then(({ data, etag }) => ({ ...data, etag }), (error) => ({ error }))
    if (changesStarted !== endedBefore) return
    statuses.set(name, status)
    backends.redraw()
  }

  async function setMode(backend, server, verb) {
    changesStarted++
    try {
      await change('POST', `${objectPath('sys/backends', backend)}/${verb}`, statuses.get(backend).etag, { server })
    } catch (error) {
      throw wasOvertaken(error) ? new Error('Nothing was done, because someone else has changed this backend. The page now shows their change.') : error
    } finally {
      changesEnded++
      await fetchStatus(backend)
    }
  }

  function serverRow(backend, views) {
    const { name, state, weight, backup, last_check } = views[0]
    const total = (field) => count(views.reduce((sum, view) => sum + view[field], 0))
    const button = (label) => action(label, `${name} in ${backend}`, () => setMode(backend, name, label.toLowerCase()))
    const outOfService = ['draining', 'disabled'].includes(state)
    return [
      [h('code', {}, name), backup && badge('backup')], states(views), weight, total('active'), total('requests'), total('failures'),
      h('span', { class: 'prose' }, last_check), h('div', { class: 'actions' }, button(outOfService ? 'Enable' : 'Drain'), state !== 'disabled' && button('Disable')),
    ]
  }

  function section({ name, balance }) {
    const status = statuses.get(name)
    if (!asked.has(name)) fetchStatus(name)
    const queued = status?.nodes?.reduce((sum, node) => sum + node.queued, 0)
    const servers = status?.nodes ? viewsByServer(status) : []
    return h('section', {},
      h('h2', {}, name, ' ', balance && badge(balance), queued > 0 && badge(`${count(queued)} queued`, 'warn')),
      servers.length
        ? table(['Server', 'State', '#Weight', '#Active', '#Requests', '#Failures', 'Last check', 'Action'], servers.map((views) => serverRow(name, views)))
        : empty(status ? (status.error?.message ?? 'No server has been discovered.') : 'Asking the nodes…'))
  }

  const backends = pager({
    items: await list('sys/backends'), noun: 'backends', pageSize: 10,
    textOf: (backend) => [backend.name, ...(backend.urls ?? [])].join(' '),
    render: (shown) => shown.map(section),
    whenEmpty: () => empty('There are no backends. A route with a url of its own needs none.'),
  })
  return { content: [heading('Backends'), backends.element], update: () => Promise.all(backends.shown().map(({ name }) => fetchStatus(name))) }
}
