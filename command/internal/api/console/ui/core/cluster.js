// What the console knows of its node and of the cluster. These polls run whatever page is open, at a steady pace.

import { APIError, read, secret, send } from './api.js'
import { Poll } from './poll.js'
import { may, session } from './session.js'
import { Store } from './store.js'
import { addSample } from './traffic.js'

// Together these show a node that hangs as unknown within four seconds.
const healthPause = 1000
const healthTimeout = 3000

/** lostAt is set while the node does not answer. @type {Store<{health?: Health, lostAt?: Date}>} */
export const ownNode = new Store({})

/** nodes is empty while the members' state is unknown. @type {Store<NodeStats[]>} */
export const nodes = new Store([])

/** @type {Store<Member[]>} */
export const members = new Store([])

const healthPoll = new Poll(async (isCurrent) => {
  try {
    /** @type {Answer<Health>} */
    const { data } = await send('sys/health', { query: { sealedcode: 200, uninitcode: 200 }, timeout: healthTimeout })
    if (!isCurrent()) return
    const wasLost = ownNode.value.lostAt
    ownNode.set({ health: data })
    if (wasLost) pollMembers()
  } catch {
    if (!isCurrent() || ownNode.value.lostAt) return
    ownNode.set({ lostAt: new Date() })
    nodes.set([])
  }
}, () => healthPause)

const mayAsk = () => secret.value && may('readStats') && !ownNode.value.lostAt

const statsPoll = new Poll(async (isCurrent) => {
  if (!mayAsk()) return
  try {
    /** @type {Answer<{nodes: NodeStats[]}>} */
    const { data } = await read('sys/stats')
    if (!isCurrent() || !mayAsk()) return
    addSample(data.nodes)
    nodes.set(data.nodes)
  } catch (error) {
    if (isCurrent() && error instanceof APIError) nodes.set([])
  }
}, (elapsed) => Math.max(500, 2000 - elapsed))

const membersPoll = new Poll(async (isCurrent) => {
  if (!mayAsk()) return
  try {
    /** @type {Answer<{config: {servers: Member[]}}>} */
    const { data } = await read('sys/storage/raft/configuration')
    if (isCurrent()) members.set(data.config.servers)
  } catch {
    // The members rarely change, so the last list serves until the next poll.
  }
}, () => 5000)

function pollMembers() {
  statsPoll.now()
  membersPoll.now()
}

export function watchCluster() {
  healthPoll.now()
  document.addEventListener('visibilitychange', () => document.hidden || healthPoll.now())
  session.subscribe(() => {
    nodes.set([])
    pollMembers()
  })
}
