import { go, linkWith, quotaLink } from '../core/address.js'
import { useLive } from '../core/live.js'
import { Fragment, h } from '../core/preact.js'
import { parseQuotaType, quotaPath, quotaTypes } from '../core/quota.js'
import { report } from '../parts/action.js'
import { Heading, loaded, tabs } from '../parts/basics.js'
import { Editor } from '../parts/editor.js'
import { describeAPI, fieldsOf } from './quota-fields.js'

const nameField = { name: 'name', label: 'Name', required: true }

/** The type of a new quota is an argument, so that a change of tab keeps the page and its input. @param {PageProps} props */
export function QuotaFormPage({ parts, query }) {
  const name = parts.at(1)
  const type = parseQuotaType((name ? null : query.get('type')) ?? parts.at(0) ?? 'rate-limit')
  const description = useLive(describeAPI, null, { once: true })

  /** @param {string} saved @param {Outcome} outcome */
  function onSaved(saved, outcome) {
    report(outcome)
    go(quotaLink({ type, name: saved }))
  }

  const cancel = h('a', { class: 'button', href: name ? quotaLink({ type, name }) : '#/quotas' }, 'Cancel')
  return h(Fragment, null,
    h(Heading, { title: name ? `Edit ${name}` : 'New quota' }),
    !name && h('div', { class: 'tools' }, tabs('Type of quota', quotaTypes.map((other) => ({ text: other, href: linkWith({ type: other }), current: other === type })))),
    loaded(description, (api) => h('div', { class: 'card' }, h(Editor, {
      noun: 'quota', name, fields: [...(name ? [] : [nameField]), ...fieldsOf(api, type)], pathOf: (name) => quotaPath({ type, name }), onSaved, cancel,
    }))))
}
