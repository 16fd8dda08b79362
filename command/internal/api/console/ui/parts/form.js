// Forms that show their work, and whose errors stand beside the field that caused them.

import { asError } from '../core/api.js'
import { refreshPage } from '../core/live.js'
import { h, useId, useLayoutEffect, useRef, useState } from '../core/preact.js'
import { report } from './action.js'
import { cancelButton, closeDialog } from './dialog.js'

/** The fields of this section are folded away, unless one of them is set. */
export const moreSection = 'More'

/** @param {Field} field @param {string} id @param {string | boolean | undefined} value @param {boolean} invalid @param {(value: string | boolean) => void} set */
function control({ name, kind, choices, placeholder, required }, id, value, invalid, set) {
  const shared = { id, name, 'aria-describedby': `${id}-hint ${id}-error`, 'aria-invalid': invalid, 'aria-required': required }
  /** @param {{currentTarget: {value: string}}} event */
  const onInput = (event) => set(event.currentTarget.value)
  if (kind === 'checkbox') return h('input', { ...shared, type: 'checkbox', checked: Boolean(value), onChange: () => set(!value) })
  if (choices) {
    const options = choices.map((choice) => h('option', { value: choice }, choice || placeholder || 'none'))
    return h('select', { ...shared, value: String(value ?? ''), onChange: onInput }, options)
  }
  const text = { ...shared, value: String(value ?? ''), placeholder, spellcheck: false, autocapitalize: /** @type {const} */ ('off'), onInput }
  if (kind === 'lines' || kind === 'pairs') return h('textarea', { ...text, rows: 3 })
  return h('input', { ...text, type: kind === 'password' ? 'password' : 'text', autocomplete: kind === 'password' ? 'new-password' : 'off' })
}

/** blame finds the field that an error is about. The API names it before the cause, as in "rate: cannot be negative". @param {Field[]} fields @param {string} message */
function blame(fields, message) {
  for (const match of message.matchAll(/(?<=^|: )((\w+)[\w.[\]]*): /g)) {
    const field = fields.find(({ name }) => name === match[1]) ?? fields.find(({ name }) => name.split('.')[0] === match[2])
    if (field) return { field: field.name, text: message.slice(match.index + match[0].length) }
  }
  return { field: '', text: message }
}

/** @param {Field[]} fields @param {Values} values */
function check(fields, values) {
  for (const { name, required, positive } of fields) {
    const text = String(values[name] ?? '').trim()
    if (required && text === '') throw new Error(`${name}: This field is required.`)
    if (positive && /^[+-]?[0.]+(e[+-]?\d+|[0.\sa-zµ]*)$/i.test(text)) throw new Error(`${name}: Must be above 0. For the default, leave it empty.`)
  }
}

/** @param {{startsOpen: boolean, children?: Children}} props */
function More({ startsOpen, children }) {
  const [open] = useState(startsOpen)
  return h('details', { open }, h('summary', null, 'More settings'), children)
}

/**
 * @param {object} props
 * @param {Field[]} props.fields
 * @param {Values} props.values
 * @param {(name: string, value: string | boolean) => void} props.onChange
 * @param {() => Promise<void>} props.submit
 * @param {string} props.button
 * @param {Children} [props.cancel]
 */
export function Form({ fields, values, onChange, submit, button, cancel }) {
  const id = useId()
  const element = useRef(/** @type {HTMLFormElement | null} */ (null))
  // The state would change only with the next render, which a second submit may come before.
  const running = useRef(false)
  const [busy, setBusy] = useState(false)
  const [error, setError] = useState({ field: '', text: '' })

  useLayoutEffect(() => {
    const input = element.current?.querySelector('[aria-invalid=true]')
    if (!(input instanceof HTMLElement)) return
    input.closest('details')?.setAttribute('open', '')
    input.focus()
  }, [error])

  /** @param {Event} event */
  async function onSubmit(event) {
    event.preventDefault()
    if (running.current) return
    running.current = true
    setBusy(true)
    setError({ field: '', text: '' })
    try {
      check(fields, values)
      await submit()
    } catch (failure) {
      setError(blame(fields, asError(failure).message))
    }
    running.current = false
    setBusy(false)
  }

  /** @param {Field} field */
  function showField(field) {
    const own = `${id}-${field.name}`
    const invalid = error.field === field.name
    return h('div', { key: field.name, class: `field ${field.kind ?? ''}` },
      h('label', { for: own }, field.label),
      control(field, own, values[field.name], invalid, (value) => onChange(field.name, value)),
      h('small', { id: `${own}-hint` }, field.hint),
      h('small', { id: `${own}-error`, class: 'error' }, invalid && error.text))
  }

  const sections = [...Map.groupBy(fields, (field) => field.section ?? '')].map(([title, own]) => {
    const grid = h('div', { key: title, class: 'fields' }, own.map(showField))
    if (title === moreSection) return h(More, { key: title, startsOpen: own.some((field) => values[field.name]) }, grid)
    return title ? h('fieldset', { key: title }, h('legend', null, title), grid) : grid
  })
  return h('form', { ref: element, onSubmit }, sections,
    h('div', { role: 'alert' }, error.text && !error.field && h('p', { class: 'notice bad' }, error.text)),
    h('div', { class: 'actions' }, h('button', { class: 'primary', 'aria-busy': busy, 'aria-disabled': busy }, button), cancel))
}

/** useValues holds what has been typed into a form. @param {Values} initial */
export function useValues(initial) {
  const [values, setValues] = useState(initial)
  /** @param {string} name @param {string | boolean} value */
  const onChange = (name, value) => setValues((before) => ({ ...before, [name]: value }))
  /** @param {string} name */
  const text = (name) => String(values[name] ?? '').trim()
  return { values, setValues, onChange, text }
}

/** finishDialog ends a dialog whose change has been made. @param {Outcome} outcome */
export function finishDialog(outcome) {
  closeDialog()
  report(outcome)
  refreshPage()
}

/**
 * Prompt is a dialog's form for one call.
 * @param {{intro?: string, fields: Field[], initial?: Values, button: string, run: (text: (name: string) => string) => Promise<Outcome>}} props
 */
export function Prompt({ intro, fields, initial = {}, button, run }) {
  const { values, onChange, text } = useValues(initial)
  const submit = async () => finishDialog(await run(text))
  return h('div', null, intro && h('p', null, intro), h(Form, { fields, values, onChange, submit, button, cancel: cancelButton() }))
}
