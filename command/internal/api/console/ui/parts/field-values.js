// Converts between an object of the API and the values of its form.

import { exactDuration, parsePairs, splitList } from '../core/format.js'

/** @param {Json} value @returns {JsonObject} */
const asObject = (value) => (typeof value === 'object' && value !== null && !Array.isArray(value) ? value : {})

/** @param {Field} field @param {JsonObject} object */
function storedValue(field, object) {
  const [name, inner] = field.name.split('.')
  return inner ? asObject(object[name])[inner] : object[name]
}

/** @param {[string, Json]} entry */
const lineOf = ([name, text]) => `${name}: ${text}`.replace(/[\r\n]+/g, ' ')

/** shownValue returns what a form shows for one field of an object. @param {Field} field @param {JsonObject} object */
export function shownValue(field, object) {
  const value = storedValue(field, object)
  if (field.kind === 'checkbox') return Boolean(value)
  if (value === undefined || value === null || field.kind === 'password') return ''
  if (field.kind === 'pairs') return Object.entries(asObject(value)).map(lineOf).join('\n')
  if (field.kind === 'duration' && typeof value === 'number') return value === 0 ? '' : exactDuration(value)
  return Array.isArray(value) ? value.join(', ') : String(value)
}

/** sentValue returns null for a field that was left empty. @param {Field} field @param {string | boolean} value @param {JsonObject} stored @returns {Json} */
function sentValue(field, value, stored) {
  if (typeof value === 'boolean') return value
  if (field.kind === 'password') return value || null
  if (value.trim() === '') return null
  if (field.kind === 'list') return splitList(value)
  return field.kind === 'pairs' ? changedPairs(field, value, stored) : value.trim()
}

/** changedPairs leaves out the lines that were not touched, since a line cannot show every value exactly. @param {Field} field @param {string} text @param {JsonObject} stored @returns {JsonObject} */
function changedPairs(field, text, stored) {
  const entries = Object.entries(asObject(storedValue(field, stored)))
  const shown = entries.map(lineOf)
  const lines = text.split('\n')
  // A merge patch keeps the entries that it does not name.
  const removed = entries.filter((entry) => !lines.includes(lineOf(entry))).map(([name]) => [name, null])
  const typed = parsePairs(field.name, lines.filter((line) => !shown.includes(line)).join('\n'))
  return Object.fromEntries([...removed, ...Object.entries(typed).map(([name, texts]) => [name, texts.at(-1)])])
}

/** patchOf returns the merge patch that sets some fields of stored. @param {Field[]} fields @param {Values} values @param {JsonObject} stored */
export function patchOf(fields, values, stored) {
  /** @type {JsonObject} */
  const patch = {}
  for (const field of fields) {
    const [name, inner] = field.name.split('.')
    const value = sentValue(field, values[field.name], stored)
    patch[name] = inner ? { ...asObject(patch[name]), [inner]: value } : value
  }
  // A block whose last field is emptied is removed.
  for (const [name] of fields.map((field) => field.name.split('.')).filter((path) => path.length > 1)) {
    if (!Object.values({ ...asObject(stored[name]), ...asObject(patch[name]) }).some(Boolean)) patch[name] = null
  }
  return patch
}
