package main

// replace returns a mutant of one edit.
func replace(name, file, old, new string) mutant { return mutant{name, []edit{{file, old, new}}} }

// mutants each break a promise of the manual. A fault that no client could notice does not belong here.
var mutants = []mutant{
	// Grants.
	replace("the cap on grants is 20 times too large", "ledger/grants.go", "maxGranted := e.shape.Ahead()", "maxGranted := 20 * e.shape.Ahead()"),
	replace("grants live 900 ms", "agent/grants.go", "g.wantedAt.Add(bucket.GrantLife)", "g.wantedAt.Add(9 * bucket.GrantLife)"),
	replace("grants cross the end of a period", "ledger/grants.go", "if !e.shape.Rolling() && e.shape.Refilled(", "if false && e.shape.Refilled("),
	replace("the unused tokens of a grant stay spent", "ledger/grants.go", "state.Spent = max(0, state.Spent-unused)", ""),
	replace("a refusal recalls no grants", "ledger/asks.go", "&& l.recall(e.ref, grants):", "&& false:"),
	replace("a strict quota gets grants", "agent/grants.go", "d.Consistency != quota.Cluster ||", "d.Consistency == quota.Node ||").
		and("bucket/grants.go", "d.Consistency == quota.Cluster &&", "d.Consistency != quota.Node &&").
		and("ledger/grants.go", "e.account.Consistency == quota.Cluster", "e.account.Consistency != quota.Node"),

	// Later spending and refunds.
	replace("a repeated spend is charged twice", "ledger/spends.go", "if m.ID <= receipt.Spend {", "if false {"),
	replace("a spend never recalls permits", "ledger/spends.go", "!wire.HasHeadroom(e.remaining(), item.Amount)", "false"),
	replace("a new session does not repeat its spends", "agent/session.go", "range a.unsettled {", "range a.unsettled[:0] {"),
	replace("a refund returns what has refilled", "ledger/spends.go", "h.Refund(amount, atLeast,", "h.Refund(amount, amount,"),
	replace("a refund crosses a reset", "ledger/spends.go", "if l.resets.Since(item.Ref, paidAt) {", "if false {"),
	replace("a refund crosses the end of a period", "ledger/spends.go", "if e.shape.Refilled(paidAt, e.state.At) {", "if false {").
		and("agent/settle.go", "r.Quota.Period != quota.Rolling && a.shapeAtPayment", "false && a.shapeAtPayment"),
	replace("a refund crosses a lower limit", "refund/resets.go", "r.open(next.ID, quotas).all = now", ""),
	replace("a refund leaves refusals cached", "ledger/spends.go", "if mayHaveRefused {", "if mayHaveRefused && false {"),
	replace("a withdrawn ask is always refunded", "ledger/asks.go", " && !e.shape.Refilled(paidAt, l.wall())", ""),
	replace("a withdrawn ask is never refunded", "ledger/asks.go", "l.refund(&e, item.Amount)", ""),
	replace("logins under way hold no token", "ledger/attempts.go", "if int64(len(o.list)) < tokens {", "if tokens > 0 {"),

	// Stacked and shadow quotas, and blocks.
	replace("a refusal by one quota spends in another", "ledger/asks.go", "case !refused && !answer.Flags.Has(wire.Refused)", "case !answer.Flags.Has(wire.Refused)"),
	replace("a shadow quota refuses", "ledger/asks.go", "Has(wire.Refused) && !e.account.Shadow)", "Has(wire.Refused))"),
	replace("Retry-After leaves out the other quotas", "agent/probe.go", "if waitUnknown(&charges[i], keys[i], now) {", "if i < 0 {"),
	replace("a retry extends a block", "ledger/asks.go", "e.account.BlockInterval > 0 && e.state.BlockedUntil == 0", "e.account.BlockInterval > 0"),
	replace("delay between nodes refuses a client within its limit", "ledger/delay.go", "return min(2*longest, maxLateness)", "return 0"),
	replace("a request that is early is not held", "ledger/delay.go", "return l.now.Add(wait)", "return l.now.Add(0 * wait)"),

	// Queues and adaptive limits.
	replace("a caller keeps the turn", "waitq/queue.go", "	c.turn = c.turn.next\n	return e", "	return e"),
	replace("a full queue refuses the newcomer", "waitq/queue.go", "return longest.last", "return newcomer"),
	replace("the ledger ignores priorities", "ledger/slots.go", "Class: place.Class, ", ""),
	replace("a request does not wait for its tokens", "agent/lines.go", "w.sharedUntil = a.now.Add(verdict.Span)", "w.sharedUntil = a.now.Add(1)"),
	replace("a client that leaves a line is not refunded", "agent/request.go", "a.refundPaid(r)", ""),
	replace("a line does not move up", "ledger/ledger.go", "	l.serveLines()\n", ""),
	replace("a new leader forgets the adaptive limits", "agent/session.go", "	a.resumeLimits()\n", ""),

	// Resets and rewrites.
	replace("a reset keeps the grants that are out", "ledger/reset.go", "l.grants.Delete(ref)", ""),
	replace("a reset does not reach the nodes' own buckets", "agent/changes.go", "ks.nodeBucket.localBucket = newLocalBucket(ks.shape(), bucket.State{}, a.now)", ""),
	replace("a held verdict is cached after a reset", "ledger/asks.go", "l.heldReplies[i].message.Flags |= wire.NoCache", "_ = i"),
	replace("a lower limit erases a period's count", "bucket/bucket.go", "if !next.Rolling() {", "if false {"),
	replace("the ledger answers a node that has newer quotas", "ledger/asks.go", "!l.mayDecide() || l.lacksQuotaVersion(m)", "!l.mayDecide()"),
	replace("a node with an old group_by is not limited", "ledger/asks.go", "d := l.enforced(ref.Quota)", "d := l.quotas.ByID(ref.Quota)"),

	// Overrides.
	replace("an override does not convert its bucket", "store/override.go", "if state, found := a.Get(key); found {", "if state, found := a.Get(key); found && false {"),
	replace("a late checkpoint undoes an override", "store/override.go", "*present != *then {", "false {"),
	replace("an override does not reach a node's keys", "agent/overrides.go", "a.rewriteKey(ks, qs.Rule, a.now)", ""),
	replace("the ledger ignores the slots of an override", "ledger/adaptive.go", "int64(d.MaxFor(ref.Key))", "int64(d.Max)"),

	// Failures.
	replace("a node takes a fresh share before its report is committed", "agent/share.go", "(!full && !a.reported)", "(!full && a.onShare)"),
	replace("a second share forgets the first", "agent/share.go", "s.state.Spent = max(s.state.Spent, old.read(a.now).Spent)", ""),
	replace("short-lived strict spending is not checkpointed", "ledger/checkpoints.go", "e.account.Consistency == quota.Strict || ", ""),
	replace("a strict verdict does not wait for its commit", "ledger/asks.go", "if strict {", "if strict && false {"),
	replace("a repeated ask is charged twice", "ledger/asks.go", "paid := m.Flags.Has(wire.Resent) &&", "paid := false &&"),
	replace("a new leader does not hold a repeated verdict", "ledger/asks.go", "reply.due = l.repeatedVerdictDue()", ""),
	replace("a leader decides without a lease", "ledger/checkpoints.go", "if l.now < l.leaseUntil || l.justCommitted {", "if true {"),
	replace("a new leader hands out slots that are in use", "ledger/slots.go", "	return l.awaitingMembers()\n", "	return false\n"),
}
