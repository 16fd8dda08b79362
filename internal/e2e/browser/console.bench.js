// Times the console's lists with 100,000 users. TestConsole starts the cluster, and runs this.

import { test } from 'node:test'
import { apply, nodes, open, page, see, settle, signIn, TOKEN } from './console/harness.js'

const users = 100_000
const batch = 20_000
const rounds = 5

test(`opens lists of ${users} users`, async (t) => {
  for (let first = 0; first < users; first += batch) {
    await apply({ user: Array.from({ length: batch }, (_, i) => ({ name: `user-${users + first + i}`, roles: ['free'], tokens: [`token-${first + i}`] })) })
  }
  await settle()
  await page.goto(nodes[0].admin)
  await signIn(TOKEN)
  for (const [address, text] of [
    ['users', 'user-100049'], ['users?after=user-199950', 'user-199999'], ['users?search=199999', 'user-199999'], ['caller?user=user-199999', 'No quota limits'],
  ]) {
    const times = []
    for (let i = 0; i < rounds; i++) {
      const started = performance.now()
      await open(address)
      await see(text)
      times.push(Math.round(performance.now() - started))
    }
    times.sort((a, b) => a - b)
    t.diagnostic(`${address}: median ${times[rounds >> 1]} ms, slowest ${times.at(-1)} ms`)
  }
})
