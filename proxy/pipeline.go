package proxy

import "cmp"

// run decides an HTTP request, and returns nil if it may be forwarded.
func (d *decision) run() *refusal {
	d.findAddress()
	d.assignID()
	if refused := d.checkNode(); refused != nil {
		return refused
	}
	if refused := d.readRequest(); refused != nil {
		return refused
	}
	denied := d.checkAccess()
	// A denied request is still charged to the quotas that are keyed by address.
	return d.admit(denied)
}

// runTCP decides a TCP connection. It has no path or credentials, and its listener is its route.
func (d *decision) runTCP() *refusal {
	d.findAddress()
	d.useListenerAsRoute()
	if refused := d.checkNode(); refused != nil {
		return refused
	}
	denied := cmp.Or(d.filterAddress(d.tables.config.IPFilter), d.filterAddress(d.listener.IPFilter), d.checkServerName())
	return d.admit(denied)
}

// checkNode refuses a request that this node cannot serve now, whatever the policy says.
// The steps after it may rely on d.tables being set.
func (d *decision) checkNode() *refusal {
	config := &d.proxy.config
	switch {
	case d.tables == nil || (config.Ready != nil && !config.Ready()):
		return notReady
	case config.AuditFull != nil && config.AuditFull():
		return auditFull
	// Tarpitted requests have a cap of their own, so that they cannot crowd out the others.
	case d.inFlightAtStart-d.proxy.tarpitted.Load() > int64(config.MaxConcurrentRequests):
		return overloaded
	}
	return nil
}

// checkAccess decides whether the caller may make the request, and finds its route on the way.
func (d *decision) checkAccess() *refusal {
	if denied := d.filterAddress(d.tables.config.IPFilter); denied != nil {
		return denied
	}
	if denied := d.runPreAuthRules(); denied != nil {
		return denied
	}
	if answer := d.answerPreflight(); answer != nil {
		return answer
	}
	denied := d.identifyAndAuthorise()
	// The next two steps also run after a denial, and may replace it.
	if refused := d.countAuthFailure(); refused != nil {
		return refused
	}
	if denied == nil {
		denied = d.readCall()
	}
	if denied := d.runPostAuthRules(denied); denied != nil {
		return denied
	}
	return cmp.Or(d.checkBodySize(), d.rereadCall())
}

// identifyAndAuthorise identifies the caller before it finds the route, because a user may have routes of their own.
func (d *decision) identifyAndAuthorise() *refusal {
	if denied := d.identify(); denied != nil {
		return denied
	}
	d.findRoute()
	if denied := d.checkRouteCondition(); denied != nil {
		return denied
	}
	if refused := d.checkOtherRoutes(); refused != nil {
		return refused
	}
	denied := d.authorise()
	// authorise may have moved the request to its tenant's route.
	d.recordRoute()
	if denied != nil {
		return denied
	}
	return d.checkDeniedPaths()
}
