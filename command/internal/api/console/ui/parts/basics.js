// Small pieces of a page.

import { hasStatus } from '../core/api.js'
import { ownNode } from '../core/cluster.js'
import { sentence } from '../core/format.js'
import { Fragment, h, useLayoutEffect } from '../core/preact.js'

/** @param {Children} text @param {Tone} tone */
export const badge = (text, tone = '') => h('span', { class: `badge ${tone}` }, text)

/** @param {string[] | null} [texts] */
export const badges = (texts) => texts?.map((text) => badge(text))

/** @param {string} [text] */
export const code = (text) => text && h('code', null, text)

/** @param {string} href @param {Children[]} text */
export const link = (href, ...text) => h('a', { href }, ...text)

/** detail is a second, quieter line. @param {Children[]} text */
export const detail = (...text) => h('small', { class: 'detail' }, ...text)

/** @param {Children[]} message */
export const empty = (...message) => h('p', { class: 'empty' }, ...message)

/** @param {Tone} tone @param {Children[]} message */
export const notice = (tone, ...message) => h('p', { class: `notice ${tone}` }, ...message)

/** @param {string[]} texts */
export const warnings = (texts) => texts.map((text) => notice('warn', h('strong', null, 'Warning: '), text))

/** @param {string} label @param {Children} value */
export const tile = (label, value) => h('div', { class: 'card tile' }, h('small', null, label), h('strong', null, value))

/** facts leaves out those with no value. @param {[string, Children][]} pairs */
export function facts(pairs) {
  const known = pairs.filter(([, value]) => (Array.isArray(value) ? value.length > 0 : value))
  return h('dl', { class: 'card facts' }, known.map(([label, value]) => h('div', { key: label }, h('dt', null, label), h('dd', null, value))))
}

/** Heading also names the browser's tab. Its children are the page's actions. @param {{title: string, tags?: Children, children?: Children}} props */
export function Heading({ title, tags, children }) {
  useLayoutEffect(() => void (document.title = `${title} · authd`), [title])
  return h('div', { class: 'heading' }, h('div', { class: 'title' }, h('h1', null, title), tags), h('div', { class: 'actions' }, children))
}

/** @param {string} title @param {Children} actions @param {Children[]} content */
export function section(title, actions, ...content) {
  return h('section', null, h('div', { class: 'heading' }, h('h2', null, title), h('div', { class: 'actions' }, actions)), ...content)
}

/** @param {string} label @param {{text: string, href: string, current: boolean}[]} choices */
export function tabs(label, choices) {
  return h('nav', { class: 'tabs', 'aria-label': label }, choices.map(({ text, href, current }) => h('a', { href, 'aria-current': current ? 'true' : undefined }, text)))
}

/** loaded shows data, or why there is none. @template T @param {Live<T>} live @param {(data: T) => Children} show */
export function loaded({ data, error }, show) {
  // The banner already says that the node does not answer.
  const isNews = error && !(hasStatus(error, 0) && ownNode.value.lostAt)
  return h(Fragment, null,
    isNews && h('p', { class: 'notice bad', role: 'alert' }, sentence(error.message), data !== undefined && ' What follows may be out of date.'),
    data === undefined ? !error && h('p', { class: 'empty loading' }, 'Loading…') : h(Fragment, null, show(data)))
}
