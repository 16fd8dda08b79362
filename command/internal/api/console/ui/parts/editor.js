// The form that creates or edits one object. It knows which version it edits, and sends only what the user changed.

import { change, find, hasStatus, read } from '../core/api.js'
import { useLive } from '../core/live.js'
import { h, useState } from '../core/preact.js'
import { loaded } from './basics.js'
import { patchOf, shownValue } from './field-values.js'
import { Form, useValues } from './form.js'

/**
 * @typedef {object} EditorProps
 * @property {string} noun
 * @property {Field[]} fields For a new object, the first holds its name.
 * @property {(name: string) => string} pathOf
 * @property {string} [name] Left out for a new object.
 * @property {boolean} [mayBeMissing] The named object is created if it does not exist.
 * @property {(whole: JsonObject) => JsonObject} [replace] For an object that takes no PATCH: makes the body of a PUT from all the fields.
 * @property {(name: string, outcome: Outcome) => void} onSaved
 * @property {Children} cancel
 */

/** @type {Answer<JsonObject>} */
const absent = { data: {}, warnings: [], etag: null }

// A default must not look like a value that someone has set.
const onlySetFields = { defaults: false }

/** @param {EditorProps} props */
export function Editor(props) {
  const { name, pathOf, mayBeMissing } = props
  const live = useLive(async () => {
    if (name === undefined) return absent
    return /** @type {Answer<JsonObject> | null} */ (await (mayBeMissing ? find : read)(pathOf(name), onlySetFields)) ?? absent
  }, [name], { once: true })
  return loaded(live, (first) => h(VersionEditor, { ...props, first }))
}

/** @param {EditorProps & {first: Answer<JsonObject>}} props */
function VersionEditor({ noun, fields, pathOf, name, mayBeMissing, replace, onSaved, cancel, first }) {
  const [base, setBase] = useState(first)
  const { values: typed, setValues: setTyped, onChange, text } = useValues({})
  const values = Object.fromEntries(fields.map((field) => [field.name, typed[field.name] ?? shownValue(field, base.data)]))
  const edited = fields.filter((field) => values[field.name] !== shownValue(field, base.data))

  /** @param {string} path */
  function save(path) {
    if (replace) return change('PUT', path, base.etag, replace(patchOf(fields, values, {})))
    return change(base.etag === null ? 'PUT' : 'PATCH', path, base.etag, patchOf(edited, values, base.data))
  }

  /** catchUp moves the form onto someone else's version, and says what they changed. @param {string} path */
  async function catchUp(path) {
    /** @type {Answer<JsonObject> | null} */
    const found = await find(path, { ...onlySetFields, stale: false })
    if (!found && !mayBeMissing) return `Nothing was saved, because someone else has deleted this ${noun}.`
    const latest = found ?? absent
    const kept = fields.filter((field) => edited.some((own) => own === field || (own.group && own.group === field.group)))
    setTyped(Object.fromEntries(kept.map((field) => [field.name, values[field.name]])))
    setBase(latest)
    const theirs = fields.filter((field) => shownValue(field, latest.data) !== shownValue(field, base.data))
    const news = theirs.map((field) => `${field.label} is now ${describe(shownValue(field, latest.data))}.`)
    return [`Nothing was saved, because someone else has changed this ${noun}.`, ...news, 'Your input is kept. Save again to apply it.'].join(' ')
  }

  async function submit() {
    const target = name ?? text(fields[0].name)
    const path = pathOf(target)
    try {
      onSaved(target, [`Saved the ${noun} ${target}`, ...(await save(path))])
    } catch (error) {
      if (!hasStatus(error, 412)) throw error
      throw new Error(name === undefined ? `${fields[0].name}: This ${noun} exists already.` : await catchUp(path))
    }
  }

  return h(Form, { fields, values, onChange, submit, button: 'Save', cancel })
}

/** @param {string | boolean} value */
function describe(value) {
  if (typeof value === 'boolean') return value ? 'on' : 'off'
  return value || 'empty'
}
