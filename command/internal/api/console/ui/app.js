// Shows the page that the address names, to whoever is signed in.

import { address } from './core/address.js'
import { secret } from './core/api.js'
import { ownNode, watchCluster } from './core/cluster.js'
import { Fragment, h, render, useErrorBoundary, useLayoutEffect, useRef } from './core/preact.js'
import { may, session, sessionPoll } from './core/session.js'
import { useStore } from './core/store.js'
import { BackendsPage } from './pages/backends.js'
import { CallerPage } from './pages/caller.js'
import { ClusterPage } from './pages/cluster.js'
import { ExplainPage } from './pages/explain.js'
import { HistoryPage } from './pages/history.js'
import { KeysPage } from './pages/keys.js'
import { NamespacesPage } from './pages/namespaces.js'
import { QuotaFormPage } from './pages/quota-form.js'
import { QuotaPage } from './pages/quota.js'
import { QuotasPage } from './pages/quotas.js'
import { RevisionPage } from './pages/revision.js'
import { RoutesPage } from './pages/routes.js'
import { SearchPage } from './pages/search.js'
import { TopPage } from './pages/top.js'
import { UserFormPage } from './pages/user-form.js'
import { UsersPage } from './pages/users.js'
import { Message } from './parts/action.js'
import { empty, Heading, notice } from './parts/basics.js'
import { Dialog } from './parts/dialog.js'
import { Banner, Header, SignIn } from './parts/frame.js'

/**
 * The first page is the default. One with a title is in the menu, and any other lies under one of those. needs is the
 * operationId of a call without which the page is of no use.
 * @type {{name: string, show: (props: PageProps) => Children, needs: string, title?: string, under?: string}[]}
 */
const pages = [
  { name: 'callers', show: TopPage, needs: 'readTop', title: 'Callers' },
  { name: 'caller', show: CallerPage, needs: 'readCallerQuotas', under: 'callers' },
  { name: 'search', show: SearchPage, needs: 'listUsers', under: 'callers' },
  { name: 'quotas', show: QuotasPage, needs: 'listRateLimitQuotas', title: 'Quotas' },
  { name: 'quota', show: QuotaPage, needs: 'readRateLimitQuota', under: 'quotas' },
  { name: 'edit-quota', show: QuotaFormPage, needs: 'writeRateLimitQuota', under: 'quotas' },
  { name: 'explain', show: ExplainPage, needs: 'explain', title: 'Explain' },
  { name: 'users', show: UsersPage, needs: 'listUsers', title: 'Users' },
  { name: 'edit-user', show: UserFormPage, needs: 'writeUser', under: 'users' },
  { name: 'leases', show: KeysPage, needs: 'listKeys', title: 'Keys' },
  { name: 'namespaces', show: NamespacesPage, needs: 'listNamespaces', title: 'Namespaces' },
  { name: 'routes', show: RoutesPage, needs: 'listRoutes', title: 'Routes' },
  { name: 'backends', show: BackendsPage, needs: 'listBackends', title: 'Backends' },
  { name: 'history', show: HistoryPage, needs: 'listRevisions', title: 'History' },
  { name: 'revision', show: RevisionPage, needs: 'readRevision', under: 'history' },
  { name: 'cluster', show: ClusterPage, needs: 'readStats', title: 'Cluster' },
]

/** @param {PageProps & {page: (typeof pages)[number]}} props */
function Page({ page, parts, query }) {
  const [failure] = useErrorBoundary()
  if (failure) return h(Fragment, null, h(Heading, { title: 'This page cannot be shown' }), notice('bad', failure.message))
  if (!may(page.needs)) return h(Fragment, null, h(Heading, { title: 'Not allowed' }), notice('warn', "Your token's policy or namespace does not allow this page."))
  return h(page.show, { parts, query })
}

function App() {
  const { path, page: name, parts, query } = useStore(address)
  const { current, ended } = useStore(session)
  const { lostAt } = useStore(ownNode)
  const hasSecret = Boolean(useStore(secret))
  const token = ended ? undefined : current?.token
  const page = pages.find((page) => page.name === name) ?? pages[0]
  const links = pages.flatMap(({ name, title, needs }) => (title && may(needs) ? [{ name, title }] : []))

  const main = useRef(/** @type {HTMLElement | null} */ (null))
  useLayoutEffect(() => {
    if (!token) return
    main.current?.focus({ preventScroll: true })
    scrollTo(0, 0)
  }, [path, token])

  return h(Fragment, null,
    h(Header, { token, links, current: page.under ?? page.name }),
    h('main', { ref: main, tabIndex: -1 },
      h(Banner, { page: page.name }),
      !token && (hasSecret ? empty('Connecting…') : h(SignIn, { reason: ended })),
      // The page is only hidden while the user signs in again, so that a form keeps its input.
      current && h('div', { key: `${current.token.namespace} ${path}`, hidden: !token, class: lostAt ? 'stale' : '' }, h(Page, { page, parts, query })),
      h(Message, null),
      h(Dialog, null)))
}

watchCluster()
sessionPoll.now()
render(h(App, null), document.body)
