import { change, describeAPI, findLatest, objectPath, readVersion, wasOvertaken } from '../api.js'
import { h, heading } from '../dom.js'
import { form, setField, splitList } from '../form.js'
import { exactDuration } from '../format.js'
import { quotaAddress, quotaTypes } from './quotas.js'

const name = { name: 'name', label: 'Name' }
const path = { name: 'path', label: 'Path', placeholder: 'acme/api/', hint: 'A namespace, a path or both. Empty is global' }
const role = { name: 'role', label: 'Role' }
const inheritable = { name: 'inheritable', label: 'Also applies to child namespaces', checkbox: true }
const accounts = [
  role,
  { name: 'user', label: 'User' },
  { name: 'methods', label: 'Methods', placeholder: 'all', list: true },
  { name: 'when', label: 'Condition', hint: 'An expression, as in rules' },
  { name: 'group_by', label: 'Group by', hint: 'ip, none, entity_then_ip, entity_then_none, namespace, header:NAME or claim:NAME' },
  { name: 'ipv6_prefix', label: 'IPv6 prefix', placeholder: '64' },
  { name: 'consistency', label: 'Consistency' },
  inheritable,
  { name: 'stack', label: 'Stacks with other quotas', checkbox: true },
  { name: 'shadow', label: 'Shadow: counts, but does not refuse', checkbox: true },
]

// The labels, hints and order of the fields. Which fields exist, and their choices, come from the API's description.
const layoutOf = {
  'rate-limit': [
    path,
    { name: 'rate', label: 'Rate' },
    { name: 'interval', label: 'Interval', placeholder: '1s', duration: true },
    { name: 'burst', label: 'Burst', placeholder: 'the rate' },
    { name: 'block_interval', label: 'Block for', placeholder: 'no block', duration: true },
    { name: 'period', label: 'Calendar period', optional: true, hint: 'In place of an interval' },
    { name: 'time_zone', label: 'Time zone', placeholder: 'UTC' },
    { name: 'count', label: 'Count' },
    { name: 'cost', label: 'Cost', placeholder: "the route's" },
    { name: 'secondary_rate', label: 'Rate for anonymous callers', placeholder: 'the rate' },
    ...accounts,
  ],
  concurrency: [
    path,
    { name: 'max_concurrent', label: 'Maximum concurrent requests' },
    { name: 'queue_timeout', label: 'Queue timeout', placeholder: 'no wait', duration: true },
    { name: 'max_queue', label: 'Maximum queue length', placeholder: '1000', zeroCounts: true },
    ...accounts,
  ],
  'lease-count': [path, { name: 'max_leases', label: 'Maximum issued keys' }, role, inheritable],
}

// A lease count takes these in its schema, but the form leaves them out.
const hiddenOf = { 'lease-count': ['user', 'methods', 'when'] }

async function fieldsOf(type) {
  const description = await describeAPI()
  const { properties } = description.paths[`/v1/sys/quotas/${type}/{name}`].put.requestBody.content['application/json'].schema
  const known = [name, ...layoutOf[type]].map((field) => field.name).concat(hiddenOf[type] ?? [])
  const others = Object.entries(properties)
    .filter(([key, shape]) => !known.includes(key) && shape.type !== 'object' && shape.items?.type !== 'object')
    .map(([key, shape]) => ({ name: key, label: key, optional: true, checkbox: shape.type === 'boolean', list: shape.type === 'array' }))
  return [...layoutOf[type], ...others].map((field) => {
    const choices = properties[field.name].enum
    return choices ? { ...field, choices: field.optional ? ['', ...choices] : choices } : field
  })
}

function asEntered(field, value) {
  if (field.checkbox) return Boolean(value)
  if (!value) return value === 0 && field.zeroCounts ? '0' : (field.choices?.[0] ?? '')
  return field.list ? value.join(', ') : field.duration ? exactDuration(value) : String(value)
}

export async function quotaFormPage(type, existing) {
  if (!quotaTypes.includes(type)) throw new Error('There is no such type of quota.')
  const collection = `sys/quotas/${type}`
  const fields = await fieldsOf(type)
  let stored = existing ? await readVersion(objectPath(collection, existing)) : { data: {}, etag: null }
  const valueOf = (field, quota) => asEntered(field, quota.data[field.name])

  // Only what was changed is sent, so that a default such as burst goes on following the rate.
  async function submit(entered) {
    const target = existing ?? entered.name
    if (!/^[^/]*[^/.][^/]*$/.test(target)) throw new Error('name: Give a name, with no slash.')
    const edited = fields.filter((field) => entered[field.name] !== valueOf(field, stored))
    const changes = edited.map(({ name, list }) => [name, entered[name] === '' ? null : list ? splitList(entered[name]) : entered[name]])
    try {
      await change(existing ? 'PATCH' : 'PUT', objectPath(collection, target), stored.etag, Object.fromEntries(changes))
    } catch (error) {
      if (!wasOvertaken(error)) throw error
      throw new Error(existing ? await catchUp(edited) : 'name: A quota of this type has this name already.')
    }
    location.hash = quotaAddress({ type, name: target })
  }

  // catchUp shows someone else's changes in the fields that the user has not edited, and says what they are.
  async function catchUp(edited) {
    const latest = await findLatest(objectPath(collection, existing))
    if (!latest) return 'Nothing was saved, because someone else has deleted this quota.'
    const theirs = fields.filter((field) => valueOf(field, latest) !== valueOf(field, stored))
    for (const field of theirs.filter((field) => !edited.includes(field))) setField(element, field, valueOf(field, latest))
    stored = latest
    const news = theirs.map((field) => `${field.label} is now ${valueOf(field, latest) === '' ? 'empty' : valueOf(field, latest)}.`)
    return ['Nothing was saved, because someone else has changed this quota.', ...news, 'Your input is kept. Save again to apply it.'].join(' ')
  }

  const typeLink = (other) => h('a', { href: `#/edit-quota/${other}`, 'aria-current': other === type && 'page' }, other)
  const cancel = h('a', { class: 'button', href: existing ? quotaAddress(stored.data) : '#/quotas' }, 'Cancel')
  const values = Object.fromEntries(fields.map((field) => [field.name, valueOf(field, stored)]))
  const element = form({ fields: existing ? fields : [name, ...fields], values, button: 'Save', submit, extra: cancel })
  return {
    content: [
      heading(existing ? `Edit ${existing}` : 'New quota'),
      !existing && h('nav', { class: 'tabs', 'aria-label': 'Type of quota' }, quotaTypes.map(typeLink)),
      element,
    ],
  }
}
