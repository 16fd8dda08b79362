// Package upstream takes a request to one of a backend's servers and returns
// the response. It keeps the connections, load and health of servers, which
// outlast a change of policy and belong to this node alone.
//
// # Terms
//
//   - A [Pool] is one backend's servers. [Pools] holds a node's pools and follows the policy.
//   - An endpoint holds the connections to one address. Servers with the same
//     address and connection settings share it, even across backends.
//   - An [Exchange] is one request and its response. It makes one attempt on each server that it tries.
//   - An assignment is the server chosen for an attempt. It counts as load until it is released.
//   - A server is ejected after max_fails failed attempts in a row, and is then
//     used only if there is no other. It is unhealthy (health.down) when its
//     active health checks fail, and is then not used at all.
//   - A breaker refuses requests in place of using ejected servers. A trial is the one request
//     that it lets through, which the manual calls a probe. See breaker.go.
//   - A server is also down when its agent says so, or when the server that it tracks is. See agent.go and track.go.
//     With on_marked_down, its sessions are then ended. See marked_down.go.
//   - A stick table remembers each client's server, and is the only state that nodes share. See package sticky.
//
// # A request
//
//	Pool.Do
//	  requestBody.open    read a small body whole, or prepare to stream it
//	  Pool.acquire        choose a server, or wait in the queue    <---+
//	  Exchange.try        fastTransport or stdTransport                |
//	  recordAttempt       count the result towards ejection            |
//	  mayRetry, markTried, rewind: if all allow another attempt -------+
//	  awaitReconnect      first, if no other server is left
//	Exchange.Read         the response's body
//	Exchange.Close        release the connection and the assignment
//
// [Pool.Dial] chooses and retries in the same way for a TCP listener.
//
// There are two transports on purpose. fastTransport speaks plain HTTP/1.1 on
// the request's own goroutine, on Linux. stdTransport is net/http, and takes
// streamed bodies, upgrades and HTTP/2. The tests run against both.
// loginTransport and uploadTransport lend a request a stdTransport of its own.
//
// # Invariants
//
//   - A request that a server may have seen is sent again only if its method is
//     idempotent or its route opts in, and its whole body was kept.
//   - A failure that the client caused, or may have caused, never counts against a server. See blame.go.
//   - A connection that NTLM or Negotiate has logged in carries no other request. See login.go.
//   - A connection whose PROXY header names a client carries no other client's request. See client_endpoints.go.
//   - fastTransport reuses a connection only after exactly one whole response came over it.
//   - Once an Exchange is closed, nothing uses its Request, so the caller may reuse that.
//
// # Locks
//
// Pools.mu is taken before Pool.mu, and that before an interner's or a stick table's. Pool.mu
// guards the choice of a server and all state of the servers. Neither is held
// while waiting for the network. Every other mutex guards only the struct that it is in.
package upstream
