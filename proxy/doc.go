// Package proxy serves proxied traffic: it identifies each caller, finds the route, charges the
// request to its quotas and forwards it.
//
// # Terms
//
//   - A front is the server code that reads HTTP from a connection: net/http or the fast lane.
//     Package internal/front states what every front must do.
//   - The tables are one version of the policy, compiled for requests.
//   - A decision is the caller, the route, the charges and the refusal of one request. It needs no connection.
//   - A step is a method of decision that fills in part of it, and may return a refusal.
//   - A refusal is a response of authd's own in place of a backend's: an error, or a rule's redirect or page.
//   - A denial is a refusal of access (401, 403, no route). It is still charged to the quotas that
//     are keyed by the client's address, so that probing is not free. See refusal.chargesAddress.
//   - A charge is what the request owes one quota. A slot is a charge that is released when the request ends.
//   - An estimate is a charge that the backend's reported cost replaces, or that the response's status refunds. See
//     reservations.go, cost_watch.go and refunds.go.
//   - A call is a request on a route with an LLM API. Its body is held, and its estimate is replaced by the usage in
//     the response. See llm_call.go and llm_usage.go; package internal/llm has the formats.
//   - The forwarder carries a decision out over HTTP, and forwardTCP does so over TCP.
//   - A dry run is a decision for Explain, which checks no credential and charges nothing.
//
// # The way of a request
//
//	front -> serve               listener -> serveTCP          Explain
//	           |                               |                  |
//	DECIDE    run                            runTCP               |
//	           findAddress, assignID           findAddress        |
//	           checkNode                       checkNode          |
//	           readRequest                     |                cleanPath, readHost, assignID
//	           checkAccess                     filterAddress    checkAccess
//	             filterAddress                 |                  |
//	             runPreAuthRules               |                  |
//	             answerPreflight               |                  |
//	             identify                      |                  |
//	             findRoute                     |                  |
//	             checkRouteCondition           |                  |
//	             checkOtherRoutes              |                  |
//	             authorise                     |                  |
//	               authenticate (providers)    |                  |
//	             checkDeniedPaths              |                  |
//	             countAuthFailure              |                  |
//	             readCall (LLM APIs)           |                  |
//	             runPostAuthRules              |                  |
//	             checkBodySize                 |                  |
//	           admit -> Limiter.Admit          admit            explain
//	           |                               |
//	FORWARD   forwarder.answer               forwardTCP
//	           forward -> upstream.Pool.Do     upstream.Pool.Dial
//	             runResponseRules              splice
//	             respond, or tunnel            |
//	           or refuse                       |
//	           |                               |
//	END       decision.end: release the slots, tell the observers
//
// # Where a new step goes
//
// The order of the steps is written in pipeline.go. Write a new step as a method of decision that
// returns a *refusal, in a file of its own, and call it from:
//
//   - checkAccess, if it decides whether the caller may make the request. Put it before
//     identifyAndAuthorise if it needs neither the caller nor the route, and beside checkBodySize if
//     it needs them. HTTP and Explain then both run it. If it has a side effect, skip that when
//     isDryRun is true. Set chargesAddress on its refusal if that is a denial. A step that refuses before
//     the route is found must call findRoute, or the route's quotas and error pages do not apply.
//   - runTCP as well, if it also applies to TCP connections.
//   - checkNode, if it depends on the state of the node and not on the request. HTTP and TCP both run it.
//
// Explain calls checkAccess and not run, so it would miss a step that is put directly in run.
//
// A step that changes the backend's request belongs in fillOutgoingHeader or outgoingTarget. One that
// changes the response is a method of forwarder, called from:
//
//   - finishHead, to change the headers of a backend's response, a 101 included.
//   - forward, beside runResponseRules, to replace a backend's response.
//   - copyBody, to watch or change the body.
//   - refuse, to change authd's own responses.
//
// Whatever a step can work out from the policy alone goes in compile or compileRoute, and
// whatever it holds until the request ends is freed in decision.end or forwarder.close.
//
// # The decision listener
//
// A call is what another proxy or an application sends to a decision listener. serveHTTP picks its kind by its path.
//
//   - A call about a request is turned into that request (conventions.go, envoy_peer.go), which goes through
//     run with decidesOnly set. The forwarder writes a refusal as usual, and allow.go takes the place of forward.
//   - A check (checks.go) or a list of descriptors (descriptors.go) names its quotas itself, and runs no step
//     but checkNode. A debit is what such a call asks of one bucket; see debits.go.
//
// gRPC and Envoy's messages stay outside this package, behind package internal/decide.
//
// # Tracing
//
// A request's span lasts from beginExchange to decision.end. tracing.go wraps the calls to the limiter and to providers,
// and tracing_tries.go follows the backend's tries. OpenTelemetry stays outside, behind package internal/observe/spans.
//
// # Invariants
//
//   - A request loads the tables once, so all its steps see one policy. Tables never change once
//     they are stored. Backend pools, quota state and open tunnels live outside them, and outlast an Update.
//   - Routes, quotas and conditions all see the path that cleanPath set. A rewrite changes only the
//     backend's method, path and query, and must pass the authentication of any other route that guards those.
//   - readRequest runs before any step reads the method, host, path or headers. Where a backend may read the
//     path in another way, the request must pass the guards of each reading. See other_readings.go.
//   - Steps write nothing to the client. They return refusals, which forwarder.refuse writes.
//   - Nothing is forwarded unless admit has returned nil. A rule may replace a denial, but never lift it.
//   - A slow check of a credential reserves a token before it starts, and only a guess pays it. See authFailures.
//   - Every begin is followed by one end, even after a panic, so no slot is leaked and every request is recorded.
//   - An HTTP request's decision and forwarder are reused. Nothing may keep a pointer into them after finish.
//
// # Locks
//
// A credentialWatch reads the decision of a long request on a timer's goroutine, until forwarder.close stops it.
// A lateCost may release its slots in the same way, and a session may describe or end the request. See sessions.go.
//
// The pipeline has no global lock and never touches Raft. Proxy.tables and the counters beside it are atomic.
// A decision belongs to its request's goroutine, with two exceptions. The backend's transport may read the
// request's body on another goroutine, until upstream.Exchange.Close returns; requestBody.mu guards
// what the two share. A splice copies the client's bytes on a second goroutine, which ends before
// splice.run returns. Both may call spend, so once the request is admitted they read Charges only field
// by field, and nothing but settleEstimates changes one: its Remaining and Reset.
package proxy
