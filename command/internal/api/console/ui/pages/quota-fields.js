// The labels, hints and order of a quota's fields. Which fields exist, and their choices, come from the API's description.

import { read } from '../core/api.js'
import { ownNamespace } from '../core/session.js'
import { moreSection } from '../parts/form.js'

/** @param {string} section @param {Field[]} fields */
const inSection = (section, fields) => fields.map((field) => ({ ...field, section }))

/** @type {Field[]} */
export const layout = [
  ...inSection('Limit', [
    { name: 'rate', label: 'Rate', required: true, group: 'limit' },
    { name: 'interval', label: 'Interval', kind: 'duration', placeholder: '1s', positive: true, group: 'limit' },
    { name: 'period', label: 'Calendar period', hint: 'In place of an interval', group: 'limit' },
    { name: 'count', label: 'Count', placeholder: 'requests', group: 'limit' },
    { name: 'burst', label: 'Burst', placeholder: 'follows the rate', positive: true, group: 'limit' },
    { name: 'block_interval', label: 'Block for', kind: 'duration', placeholder: 'no block', hint: 'After a refusal' },
    { name: 'max_concurrent', label: 'Maximum concurrent requests', required: true },
    { name: 'max_leases', label: 'Maximum issued keys', required: true },
    { name: 'queue_timeout', label: 'Queue timeout', kind: 'duration', placeholder: 'no wait' },
    { name: 'group_by', label: 'Group by', hint: 'Such as ip, none, entity_then_ip, namespace, key, header:NAME or claim:NAME' },
  ]),
  ...inSection('Applies to', [
    { name: 'path', label: 'Path', placeholder: 'everything', hint: 'A namespace, a path or both, such as acme/api/' },
    { name: 'role', label: 'Role', placeholder: 'any' },
    { name: 'user', label: 'User', placeholder: 'anyone' },
    { name: 'methods', label: 'Methods', kind: 'list', placeholder: 'all' },
    { name: 'when', label: 'Condition', kind: 'lines', hint: 'An expression, as in rules' },
    { name: 'inheritable', label: 'Also applies to child namespaces', kind: 'checkbox' },
    { name: 'stack', label: 'Stacks with other quotas', kind: 'checkbox' },
    { name: 'shadow', label: 'Shadow: counts, but does not refuse', kind: 'checkbox' },
  ]),
  ...inSection(moreSection, [
    { name: 'description', label: 'Description' },
    { name: 'message', label: 'Message of its 429' },
    { name: 'ttl', label: 'End after', placeholder: 'never', hint: 'From now, such as 30m', positive: true },
    { name: 'expires_at', label: 'Ends at', hint: 'Such as 2030-12-31T23:59:59Z' },
    { name: 'cost', label: 'Cost', placeholder: "the route's", positive: true },
    { name: 'secondary_rate', label: 'Rate for anonymous callers', placeholder: 'follows the rate', positive: true },
    { name: 'time_zone', label: 'Time zone', placeholder: 'UTC' },
    { name: 'keep_periods', label: 'Closed periods kept', placeholder: '3' },
    { name: 'alert_at', label: 'Alert at', kind: 'list', hint: 'Fractions of the limit, such as 0.8, 1' },
    { name: 'refund_on', label: 'Statuses that cost nothing', kind: 'list', hint: 'Such as 404, 5xx' },
    { name: 'max_queue', label: 'Maximum queue length', placeholder: '1000' },
    { name: 'fair_by', label: 'Serve the queue in turn by' },
    { name: 'priorities', label: 'Roles that are served first', kind: 'list' },
    { name: 'adaptive.min_concurrent', label: 'Adaptive limit: minimum', placeholder: 'a fixed limit', positive: true },
    { name: 'consistency', label: 'Consistency', placeholder: 'cluster' },
    { name: 'ipv6_prefix', label: 'IPv6 prefix', placeholder: '64', positive: true },
    { name: 'delegated_to', label: 'Delegated to' },
    { name: 'owner', label: 'Owner' },
    { name: 'cut_off', label: 'Ends a transfer at the limit', kind: 'checkbox' },
    { name: 'direct', label: 'Charged only by checks', kind: 'checkbox' },
    { name: 'allow_debt', label: 'Charges refused checks too', kind: 'checkbox' },
  ]),
]

/** @type {OpenAPI | undefined} */
let description

/** describeAPI reads the node's OpenAPI document once. */
export async function describeAPI() {
  description ??= /** @type {Answer<OpenAPI>} */ (await read('sys/internal/specs/openapi')).data
  return description
}

/** @param {string} name @param {Shape} shape @returns {Field} */
function plainField(name, shape) {
  return { name, label: name, section: moreSection, kind: shape.type === 'boolean' ? 'checkbox' : shape.type === 'array' ? 'list' : undefined }
}

/** @param {OpenAPI} api @param {QuotaType} type @returns {Field[]} */
export function fieldsOf(api, type) {
  const shapes = api.paths[`/v1/sys/quotas/${type}/{name}`].put.requestBody.content['application/json'].schema.properties ?? {}
  // A lease count takes the first two in its schema, but covers no request. A scoped token cannot choose the others.
  const hidden = ['name', ...(type === 'lease-count' ? ['methods', 'when'] : []), ...(ownNamespace() ? ['stack', 'delegated_to', 'owner'] : [])]
  const isPlain = (/** @type {Shape} */ shape) => shape.type !== 'object' && shape.items?.type !== 'object'
  const others = Object.entries(shapes).filter(([name, shape]) => isPlain(shape) && !layout.some((field) => field.name === name))
  return [...layout, ...others.map(([name, shape]) => plainField(name, shape))]
    .filter(({ name }) => name.split('.')[0] in shapes && !hidden.includes(name))
    .map((field) => {
      const choices = shapes[field.name]?.enum
      if (field.name === 'group_by') return { ...field, placeholder: type === 'concurrency' ? 'none' : 'ip' }
      return choices ? { ...field, choices: ['', ...choices], placeholder: field.placeholder && `default (${field.placeholder})` } : field
    })
}
