// Forms whose errors stand beside the field that caused them.

import { h } from './dom.js'

function control({ name, choices, checkbox, secret, placeholder }, value) {
  const shared = { id: `field-${name}`, name, 'aria-describedby': `hint-${name} error-${name}` }
  if (choices) return h('select', shared, choices.map((choice) => h('option', { value: choice, selected: choice === value }, choice || 'none')))
  if (checkbox) return h('input', { ...shared, type: 'checkbox', checked: value })
  return h('input', { ...shared, type: secret ? 'password' : 'text', value, placeholder, autocomplete: 'off', autocapitalize: 'off', spellcheck: 'false' })
}

function field(spec, value) {
  return h('div', { class: spec.checkbox ? 'field check' : 'field' },
    h('label', { for: `field-${spec.name}` }, spec.label),
    control(spec, value),
    h('small', { id: `hint-${spec.name}` }, spec.hint),
    h('small', { id: `error-${spec.name}`, class: 'error' }))
}

// The API puts the field's name before the cause, as in "rate: cannot be negative".
function blame(form, message) {
  for (const match of message.matchAll(/(?<=^|: )(\w+)(?:\.\w+)?: /g)) {
    const input = form.elements.namedItem(match[1])
    if (!input) continue
    form.querySelector(`#error-${input.name}`).textContent = message.slice(match.index + match[0].length)
    input.setAttribute('aria-invalid', 'true')
    return input.focus()
  }
  form.querySelector('[role=alert]').textContent = message
}

// form calls submit with the fields' values: text, or true or false.
export function form({ fields, values = {}, button, submit, extra }) {
  async function onsubmit(event) {
    event.preventDefault()
    for (const message of element.querySelectorAll('.error')) message.textContent = ''
    for (const input of element.elements) input.removeAttribute('aria-invalid')
    const entered = fields.map(({ name, checkbox }) => {
      const input = element.elements.namedItem(name)
      return [name, checkbox ? input.checked : input.value.trim()]
    })
    await submit(Object.fromEntries(entered)).catch((error) => blame(element, error.message))
  }
  const element = h('form', { class: 'card', onsubmit },
    h('div', { class: 'fields' }, fields.map((spec) => field(spec, values[spec.name]))),
    h('p', { class: 'error', role: 'alert' }),
    h('div', { class: 'actions' }, h('button', { class: 'primary' }, button), extra))
  return element
}

// setField replaces what one field of a form shows.
export function setField(form, { name, checkbox }, value) {
  form.elements.namedItem(name)[checkbox ? 'checked' : 'value'] = value
}

export const splitList = (text) => text.split(/[\s,]+/).filter(Boolean)
