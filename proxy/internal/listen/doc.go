// Package listen keeps a node's proxy ports open across reloads, and brings
// each connection as far as a request: past the caps on connections, the PROXY
// header and TLS.
//
// # Terms
//
//   - A [Set] is all of a node's listeners.
//   - A port is one listening socket with its caps. It lasts while its address is configured.
//   - A server is the connections that a port accepted under one version of the
//     settings. A reload that changes TLS or a fixedSettings value puts a new
//     server behind the same port. The old one drains: it finishes its requests
//     and closes its connections.
//
// # A connection
//
//	port.accept -> server.serveOrRefuse     max_connections, unless port.awaitRoom waits
//	  -> conn.admit                         the caps per address, and the rates
//	  -> conn.serve                         PROXY header, TLS handshake
//	       TCP listener -> peekServerName, for sni_backends -> Config.Stream
//	       HTTP/2       -> net/http  -> Config.Request
//	       HTTP/1.1     -> fast lane -> Config.Request
//	                         \-> conn.HandOver -> net/http, from the first request that the lane does not take
//
// Behind a trusted proxy that sends the PROXY header, admit runs after that
// header, since only then is the client's address known.
//
// Each handshake, request and TCP stream first waits for its turn in package pace,
// so that a node with too little CPU keeps its place in the cluster.
//
// # Invariants
//
//   - [Set.Apply] does all that can fail before it changes anything.
//   - A reload never closes the socket of an address that stays, so it refuses no connection.
//   - Each connection is counted once in its port's caps, until server.forget.
//
// # Locks
//
// The order is Set.mu, server.mu, connCaps.mu. Serving a request takes none of them.
package listen
