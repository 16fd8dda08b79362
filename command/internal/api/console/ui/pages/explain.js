import { call } from '../api.js'
import { badge, empty, h, heading, refresh, table } from '../dom.js'
import { form, splitList } from '../form.js'
import { quotaAddress } from './quotas.js'

const fields = [
  { name: 'method', label: 'Method', placeholder: 'GET' },
  { name: 'path', label: 'Path', placeholder: '/api/x?page=2' },
  { name: 'user', label: 'User', placeholder: 'anonymous' },
  { name: 'roles', label: 'Roles', placeholder: "the user's" },
  { name: 'host', label: 'Host' },
  { name: 'address', label: 'Client address', placeholder: '192.0.2.1' },
]

// A user's max_concurrent_requests has no page of its own.
const nameOf = (quota) => (quota.name.startsWith('user:') ? quota.name : h('a', { href: quotaAddress(quota) }, quota.name))

const quotaRow = (quota) =>
  [nameOf(quota), quota.type, quota.applies ? badge('applies', 'good') : badge('does not apply'), h('code', {}, quota.key), h('span', { class: 'prose' }, quota.reason)]

export function explainPage() {
  const result = h('div', { role: 'status' })
  async function submit(entered) {
    const given = Object.entries(entered).filter(([, value]) => value).map(([name, value]) => [name, name === 'roles' ? splitList(value) : value])
    refresh(result)
    const { route, namespace, status, refusal, quotas } = await call('POST', 'sys/quotas/explain?stale=true', Object.fromEntries(given))
    refresh(result,
      h('h2', {}, route ? ['Route ', h('code', {}, route)] : 'No route', ', in ', namespace ? ['namespace ', h('code', {}, namespace)] : 'the root namespace'),
      status > 0 && h('p', { class: 'notice' }, `The answer would be ${status}: ${refusal}`),
      quotas?.length ? table(['Quota', 'Type', 'Result', 'Key', 'Why'], quotas.map(quotaRow)) : empty('No quota matches this request.'))
  }
  return { content: [heading('Explain a request'), h('p', {}, 'See which quotas would apply to a request, and why. No quota is charged.'), form({ fields, button: 'Explain', submit }), result] }
}
