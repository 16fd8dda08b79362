// What surrounds every page: the header, the banner and the sign-in form.

import { go, linkTo } from '../core/address.js'
import { members, nodes, ownNode } from '../core/cluster.js'
import { diagnose, warningsOf } from '../core/diagnosis.js'
import { plural } from '../core/format.js'
import { h, useLayoutEffect } from '../core/preact.js'
import { may, signIn, signOut } from '../core/session.js'
import { useStore } from '../core/store.js'
import { badge, Heading, link, notice } from './basics.js'
import { Form, useValues } from './form.js'

document.documentElement.dataset.theme = localStorage.getItem('theme') ?? ''

function switchTheme() {
  const { dataset } = document.documentElement
  const isDark = dataset.theme ? dataset.theme === 'dark' : matchMedia('(prefers-color-scheme: dark)').matches
  dataset.theme = isDark ? 'light' : 'dark'
  localStorage.setItem('theme', dataset.theme)
}

function CallerSearch() {
  /** @param {Event & {currentTarget: HTMLFormElement}} event */
  function onSubmit(event) {
    event.preventDefault()
    const text = String(new FormData(event.currentTarget).get('text')).trim()
    if (text) go(linkTo(['search'], { text }))
  }
  return h('form', { role: 'search', onSubmit },
    h('input', { type: 'search', name: 'text', 'aria-label': 'Find a caller', placeholder: 'Find a caller by name or address', autocomplete: 'off', autocapitalize: 'off' }))
}

/** @param {Token} token */
function whoIsSignedIn(token) {
  const name = token.display_name || 'token'
  return h('p', { id: 'who' }, h('span', null, 'Signed in as ', h('strong', null, name)),
    name !== token.policy && badge(token.policy, 'accent'), token.namespace && badge(`in ${token.namespace}`, 'accent'))
}

/** @param {{token?: Token, links: {name: string, title: string}[], current: string}} props */
export function Header({ token, links, current }) {
  return h('header', null,
    token && h('button', { type: 'button', class: 'skip', onClick: () => document.querySelector('main')?.focus() }, 'Skip to the page'),
    h('div', { class: 'bar' },
      h('a', { class: 'brand', href: '#/' }, h('img', { src: 'icon.svg', alt: '', width: 24, height: 24 }), 'authd'),
      token && h(CallerSearch, null),
      token && whoIsSignedIn(token),
      h('div', { class: 'actions' },
        h('button', { type: 'button', onClick: switchTheme }, 'Light / dark'),
        token && h('button', { type: 'button', onClick: signOut }, 'Sign out'))),
    token && h('nav', { 'aria-label': 'Pages' },
      links.map(({ name, title }) => h('a', { key: name, href: linkTo([name]), 'aria-current': name === current ? 'page' : undefined }, title))))
}

/** @param {{page: string}} props */
export function Banner({ page }) {
  const own = useStore(ownNode)
  const all = useStore(nodes)
  const findings = diagnose(own, all, useStore(members))
  const warningCount = page !== 'cluster' && may('readStats') && findings.length === 0 ? warningsOf(own.health, all).length : 0
  return h('div', { id: 'banner', role: 'alert' },
    findings.map(({ tone, title, text }) => notice(tone, h('strong', null, title), ' ', text)),
    warningCount > 0 && notice('warn', `The health checks have ${plural(warningCount, 'warning')}. `, link('#/cluster', 'See the cluster'), '.'))
}

/** @type {Field[]} */
const tokenFields = [{ name: 'token', label: 'Token', kind: 'password', hint: 'The root token or an admin token. It is kept until this tab closes.' }]

/** @param {{reason?: string}} props */
export function SignIn({ reason }) {
  const { values, onChange, text } = useValues({})
  useLayoutEffect(() => /** @type {HTMLElement | null} */ (document.querySelector('.sign-in input'))?.focus(), [])
  return h('div', { class: 'sign-in' },
    h(Heading, { title: 'Sign in' }),
    reason && h('p', { class: 'notice warn', role: 'alert' }, `${reason} Sign in again to go on where you were.`),
    h('div', { class: 'card' }, h(Form, { fields: tokenFields, values, onChange, submit: () => signIn(text('token')), button: 'Sign in' })))
}
