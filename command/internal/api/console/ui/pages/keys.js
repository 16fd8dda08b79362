import { Fragment, h } from '../core/preact.js'
import { may } from '../core/session.js'
import { Heading } from '../parts/basics.js'
import { keyList } from '../parts/keys.js'

export function KeysPage() {
  return h(Fragment, null, h(Heading, { title: 'Issued keys' }), may('issueKey') && h('p', { class: 'lead' }, "To issue a key, open its user's page."), keyList())
}
