// Package decide is the contract between a decision listener and the code that speaks Envoy's protocols.
// Its types are plain, so that package proxy links neither gRPC nor Envoy's messages.
package decide

import (
	"context"
	"net"
	"net/http"
	"time"
)

// Envoy serves Envoy's gRPC services and POST /json. It is given only callers that the listener trusts.
type Envoy interface {
	// ServeCall serves one call that an HTTP front has read.
	ServeCall(http.ResponseWriter, *http.Request, Decider)
	// NewConnServer starts a server for whole connections, which takes less CPU for each call.
	NewConnServer(ConnLimits) ConnServer
}

// ConnLimits are the listener's settings of the same names.
type ConnLimits struct {
	MaxHeaderSize            int64
	IdleTimeout, SendTimeout time.Duration
}

// ConnServer serves the HTTP/2 connections of one listener that carry only gRPC.
type ConnServer interface {
	// ServeConn takes over a connection from which nothing has been read, and in the end closes it.
	ServeConn(net.Conn, Decider)
	// Drain tells every client to leave, and returns once the connections are closed and their calls have ended.
	Drain()
}

// Decider decides for one peer of one decision listener.
type Decider interface {
	// DecideRequest runs the pipeline on a request that Envoy holds. Whatever goes wrong is a refusal.
	DecideRequest(context.Context, *Request) Answer
	// DecideDescriptors charges the quotas that match, all or none, and returns a status for each descriptor.
	DecideDescriptors(context.Context, *Descriptors) ([]Status, *Error)
}

// Error says why a call got no decision.
type Error struct {
	// Status is the HTTP status that fits.
	Status  int
	Message string
}

// Request is a client's request, as Envoy describes it.
type Request struct {
	// Call is the path of Envoy's own call, for the record of one that describes no request.
	Call string
	// Target is the undecoded path with its query.
	Method, Target, Host, Scheme string
	// Source is the address of Envoy's own peer. It may be empty.
	Source string
	// Header has its names in canonical form. DecideRequest may change it.
	Header http.Header
	// Size is that of the body, or -1.
	Size int64
}

// Answer is what Envoy should do with a request.
type Answer struct {
	Allowed bool
	// Status and Body are the client's response, unless the request is allowed.
	Status int
	Body   []byte
	// Message says why the request is refused, whatever page is in Body.
	Message string
	// ClientHeader goes to the client in either case.
	ClientHeader http.Header
	// BackendHeader replaces the request's headers of the same names.
	BackendHeader                    http.Header
	RemovedHeaders, RemovedArguments []string
}

// Descriptors is one call to the rate-limit service.
type Descriptors struct {
	// Call is the path of that call, for its record.
	Call   string
	Domain string
	List   []Descriptor
}

// Descriptor is what a call asks for one list of entries.
type Descriptor struct {
	Entries []Entry
	// Hits is the cost. Zero only looks.
	Hits uint64
	// Refund gives Hits back in place of taking them.
	Refund bool
	// Limit replaces the policy's limit, unless it is nil.
	Limit *Limit
}

// Entry is one level of a descriptor.
type Entry struct{ Key, Value string }

// Limit is a number of hits in one of Units.
type Limit struct {
	Name string
	Hits uint32
	Unit time.Duration
}

// The units that are longer than an hour. A month and a year are as long as in Envoy's reference server.
const (
	Day   = 24 * time.Hour
	Week  = 7 * Day
	Month = 30 * Day
	Year  = 365 * Day
)

// Units are the spans in which Envoy can state a limit, the shortest first.
var Units = []time.Duration{time.Second, time.Minute, time.Hour, Day, Week, Month, Year}

// Status is the answer for one descriptor.
type Status struct {
	Refused bool
	// Message is the quota's own text for a refusal, if it has one.
	Message string
	// Limit has no Unit if nothing limits the descriptor.
	Limit     Limit
	Remaining uint32
	// Reset is the whole seconds until the bucket is full or, after a refusal, until the call could pass.
	Reset time.Duration
}
