import { list } from '../api.js'
import { chart } from '../chart.js'
import { badge, empty, h, heading, pager } from '../dom.js'
import { count, limitOf } from '../format.js'
import { totalsOf } from '../stats.js'

export const quotaTypes = ['rate-limit', 'concurrency', 'lease-count']

export const quotaAddress = (quota, page = 'quota') => `#/${page}/${quota.type}/${encodeURIComponent(quota.name)}`

export function traitsOf(quota) {
  const { blocked_keys: blocked, slots_in_use: slots } = totalsOf(quota)
  return [
    quota.user && badge(`user ${quota.user}`), quota.role && badge(`role ${quota.role}`),
    quota.methods?.length > 0 && badge(quota.methods.join(', ')), quota.when && badge('conditional'),
    quota.group_by && badge(quota.group_by === 'none' ? 'shared' : `by ${quota.group_by}`),
    quota.inheritable && quota.path && badge('inherited'), quota.stack && badge('stacks', 'accent'), quota.shadow && badge('shadow', 'warn'),
    ['strict', 'node'].includes(quota.consistency) && badge(quota.consistency, 'accent'),
    slots > 0 && badge(`${count(slots)} in flight`, 'good'), blocked > 0 && badge(`${count(blocked)} blocked`, 'bad'),
  ]
}

function quotaRow(quota) {
  return h('div', { class: 'card quota' },
    h('div', {},
      h('a', { href: quotaAddress(quota), 'data-key': quotaAddress(quota) }, quota.name), ' ', h('span', {}, limitOf(quota)),
      h('div', { class: 'badges' }, traitsOf(quota))),
    quota.type !== 'lease-count' && chart(quota))
}

// branchesTo returns the namespaces and the wider quotas' paths that lead to path, and then path.
function branchesTo(path, known) {
  const branches = []
  for (let end = 0; end <= path.length; end++) {
    const stem = path.slice(0, end)
    if (stem.endsWith('/') && known.has(stem)) branches.push(stem)
    if (stem === path && !stem.endsWith('*') && stem.endsWith('/')) break
    if (known.has(`${stem}*`)) branches.push(`${stem}*`)
  }
  return [...new Set([...branches, path])].filter(Boolean)
}

function tree(quotas, known, namespaces) {
  const newBranch = (path) => ({ path, quotas: [], below: new Map() })
  const root = newBranch('')
  for (const quota of quotas) {
    let branch = root
    for (const path of branchesTo(quota.path, known)) {
      if (!branch.below.has(path)) branch.below.set(path, newBranch(path))
      branch = branch.below.get(path)
    }
    branch.quotas.push(quota)
  }
  const draw = ({ path, quotas, below }) => h('li', {},
    h('h2', {}, path ? h('code', {}, path) : 'Global', namespaces.has(path) && h('small', {}, ' namespace')),
    quotas.map(quotaRow),
    below.size > 0 && h('ul', {}, [...below.values()].map(draw)))
  return h('ul', { class: 'tree' }, draw(root))
}

export async function quotasPage() {
  const [spaces, ...lists] = await Promise.all([list('sys/namespaces', 'recursive=true'), ...quotaTypes.map((type) => list(`sys/quotas/${type}`))])
  const order = (a, b) => (a < b ? -1 : a > b ? 1 : 0)
  const items = lists.flat().sort((a, b) => order(a.path, b.path) || order(a.name, b.name))
  const namespaces = new Set(spaces.map((space) => space.key))
  const known = new Set([...namespaces, ...items.map((quota) => quota.path)])
  const quotas = pager({
    items, noun: 'quotas',
    textOf: (quota) => [quota.name, quota.path, quota.role, quota.user, quota.type].join(' '),
    render: (shown) => tree(shown, known, namespaces),
    whenEmpty: () => empty('There are no quotas yet, so nothing is limited.'),
  })
  const create = h('a', { class: 'button primary', href: '#/edit-quota/rate-limit' }, 'New quota')
  return { content: [heading('Quotas', create), quotas.element], update: quotas.redraw }
}
