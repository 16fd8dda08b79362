// Signs in, shows the page that the address names, and keeps it live.

import { call, session } from './api.js'
import { h, heading, refresh, showFailure } from './dom.js'
import { form } from './form.js'
import { backendsPage } from './pages/backends.js'
import { clusterPage, clusterWarnings } from './pages/cluster.js'
import { explainPage } from './pages/explain.js'
import { leasesPage, routesPage, usersPage } from './pages/lists.js'
import { quotaFormPage } from './pages/quota-form.js'
import { quotaPage } from './pages/quota.js'
import { quotasPage } from './pages/quotas.js'
import { pollSeconds, pollStats } from './stats.js'

// A page takes the rest of the address, and returns its content and, if it is live, how to update it.
const pages = new Map([
  ['cluster', { title: 'Cluster', open: clusterPage }],
  ['quotas', { title: 'Quotas', open: quotasPage }],
  ['quota', { under: 'quotas', open: quotaPage }],
  ['edit-quota', { under: 'quotas', open: quotaFormPage }],
  ['explain', { title: 'Explain', open: explainPage }],
  ['backends', { title: 'Backends', open: backendsPage }],
  ['routes', { title: 'Routes', open: routesPage }],
  ['users', { title: 'Users', open: usersPage }],
  ['leases', { title: 'Leases', open: leasesPage }],
])

const [nav, main, warnings, controls] = ['nav', 'main', '#warnings', '#session'].map((selector) => document.querySelector(selector))
let visit = {}

function signInPage() {
  async function submit({ token }) {
    if (!/^[ -~]+$/.test(token)) throw new Error('token: Enter the root token or an admin token.')
    await call('GET', 'sys/stats', null, token).catch((error) => {
      throw error.status === 403 ? new Error('token: This token is unknown, or has expired.') : error
    })
    session.open(token)
    await navigate()
  }
  const fields = [{ name: 'token', label: 'Token', secret: true, hint: 'The root token or an admin token. It is kept until this tab closes.' }]
  return { content: h('div', { class: 'narrow' }, heading('Sign in'), form({ fields, button: 'Sign in', submit })) }
}

function signOut() {
  session.close()
  navigate()
}

function drawHeader(current) {
  const link = ([name, { title }]) => title && h('a', { href: `#/${name}`, 'aria-current': name === current && 'page' }, title)
  refresh(nav, session.token && [...pages].map(link))
  refresh(controls,
    h('button', { type: 'button', onclick: switchTheme }, 'Light / dark'),
    session.token && h('button', { type: 'button', onclick: signOut }, 'Sign out'))
  if (!session.token) refresh(warnings)
}

function switchTheme() {
  const dark = (localStorage.getItem('theme') ?? (matchMedia('(prefers-color-scheme: dark)').matches ? 'dark' : 'light')) === 'dark'
  localStorage.setItem('theme', (document.documentElement.dataset.theme = dark ? 'light' : 'dark'))
}

async function navigate() {
  const mine = (visit = {})
  const [, name, ...rest] = location.hash.split('/')
  const known = pages.has(name) ? name : 'cluster'
  drawHeader(pages.get(known).under ?? known)
  let page, failure
  try {
    if (session.token) await pollCluster()
    page = session.token ? await pages.get(known).open(...rest.map(decodeURIComponent)) : signInPage()
  } catch (error) {
    failure = error
  }
  if (visit !== mine) return
  mine.update = page?.update
  main.replaceChildren(h('div', {}, page?.content))
  showFailure(failure)
  document.title = `${main.querySelector('h1')?.textContent ?? 'Error'} · authd`
  ;(main.querySelector('input[type=password]') ?? main).focus({ preventScroll: true })
  scrollTo(0, 0)
}

async function pollCluster() {
  let messages
  try {
    await pollStats()
    messages = clusterWarnings()
  } catch (error) {
    // An admin token that was revoked or has expired.
    if (error.status === 403) return signOut()
    messages = [`${error.message} What you see may be out of date.`]
  }
  refresh(warnings, messages.map((message) => h('p', { class: 'notice' }, message)))
}

async function keepLive() {
  if (session.token && !document.hidden) {
    const mine = visit
    await pollCluster()
    await Promise.resolve(mine.update?.()).catch((error) => visit === mine && error.status !== 0 && showFailure(error))
  }
  setTimeout(keepLive, pollSeconds * 1000)
}

document.documentElement.dataset.theme = localStorage.getItem('theme') ?? ''
addEventListener('hashchange', navigate)
await navigate()
setTimeout(keepLive, pollSeconds * 1000)
