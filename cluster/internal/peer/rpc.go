package peer

import (
	"bytes"
	"context"
	"encoding/gob"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
)

const (
	maxMessageSize      = 1<<30 + 1<<20 // a snapshot to restore, and its envelope
	maxErrorText        = 4 << 10
	maxIdleConnsPerPeer = 16
	maxConnsPerPeer     = 256
	idleConnTimeout     = time.Minute
	errorKindHeader     = "Error-Kind"
)

// ErrNotSent marks a call that is known not to have reached the other node.
var ErrNotSent = errors.New("cannot connect")

// RPC carries calls over one service, as HTTP with gob bodies.
type RPC struct {
	network    *Network
	service    Service
	errorKinds []error
	routes     *http.ServeMux
	client     *http.Transport
	// clusterLevel returns the feature level above which no call is sent.
	clusterLevel func() feature.Level
	calls        []Call
}

// NewRPC prepares calls over a service. If a handler's error wraps one of
// errorKinds, the caller's error wraps it too. It travels as its index, so the
// order of errorKinds is part of the protocol.
func NewRPC(network *Network, service Service, clusterLevel func() feature.Level, errorKinds ...error) *RPC {
	r := &RPC{network: network, service: service, clusterLevel: clusterLevel, errorKinds: errorKinds, routes: http.NewServeMux()}
	r.client = &http.Transport{
		DialContext:         r.dial,
		MaxIdleConnsPerHost: maxIdleConnsPerPeer,
		MaxConnsPerHost:     maxConnsPerPeer,
		IdleConnTimeout:     idleConnTimeout,
		DisableCompression:  true,
		// A node's identity changes when it joins, and is exchanged only in the
		// hellos. So each Discovery call uses a new connection.
		DisableKeepAlives: service == Discovery,
	}
	return r
}

// Serve answers calls until the network is closed.
func (r *RPC) Serve() {
	server := &http.Server{
		Handler:           r.routes,
		ReadHeaderTimeout: 2 * idleConnTimeout,
		IdleTimeout:       2 * idleConnTimeout,
		ErrorLog:          r.network.logger.StandardLogger(nil),
	}
	_ = server.Serve(r.network.Listener(r.service))
}

// host encodes the target as a URL's host, which dial decodes. http.Transport
// pools connections by host, so each target gets a pool of its own.
func (t Target) host() string {
	return "x" + hex.EncodeToString([]byte(t.NodeID+"\x00"+t.Address))
}

func (r *RPC) dial(ctx context.Context, _, hostPort string) (net.Conn, error) {
	host, _, _ := strings.Cut(hostPort[1:], ":")
	decoded, err := hex.DecodeString(host)
	if err != nil {
		return nil, err
	}
	id, address, _ := strings.Cut(string(decoded), "\x00")
	conn, err := r.network.Dial(ctx, Target{NodeID: id, Address: address}, r.service)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNotSent, err)
	}
	return conn, nil
}

// Method runs a call on the target, which may be this node.
type Method[Request, Response any] func(context.Context, Target, Request) (Response, error)

// Call describes one registered call.
type Call struct {
	Name              string
	Level             feature.Level
	Request, Response reflect.Type
}

// Calls lists what has been registered.
func (r *RPC) Calls() []Call { return r.calls }

// Register serves handler under a name and returns the way to call it. While the
// cluster is below level, the call is not sent, and fails with a *feature.Error.
//
// A field of a request or a response may be of a higher level than its call: an
// older node ignores the field, and leaves it zero in what it sends.
func Register[Request, Response any](r *RPC, name string, level feature.Level, handler func(context.Context, Request) (Response, error)) Method[Request, Response] {
	r.calls = append(r.calls, Call{name, level, reflect.TypeFor[Request](), reflect.TypeFor[Response]()})
	need := feature.Need{Level: level, Feature: "the peer call " + name}
	r.routes.HandleFunc("POST /"+name, func(w http.ResponseWriter, call *http.Request) {
		var request Request
		if err := gob.NewDecoder(io.LimitReader(call.Body, maxMessageSize)).Decode(&request); err != nil {
			r.writeError(w, fmt.Errorf("malformed %s call: %w", name, err))
			return
		}
		// net/http cancels the context on a disconnect only after the body is read to its end.
		_, _ = io.CopyN(io.Discard, call.Body, 1)
		response, err := handler(call.Context(), request)
		if err != nil {
			r.writeError(w, err)
			return
		}
		_ = gob.NewEncoder(w).Encode(response) // the caller reports a short body
	})
	return func(ctx context.Context, target Target, request Request) (response Response, err error) {
		if err := feature.Check(need, r.clusterLevel()); err != nil {
			return response, err
		}
		if target.NodeID == r.network.Self().NodeID {
			return handler(ctx, request)
		}
		var body bytes.Buffer
		if err := gob.NewEncoder(&body).Encode(request); err != nil {
			return response, err
		}
		err = r.post(ctx, target, name, &body, func(answer io.Reader) error {
			return gob.NewDecoder(answer).Decode(&response)
		})
		return response, err
	}
}

func (r *RPC) post(ctx context.Context, target Target, name string, body io.Reader, decode func(io.Reader) error) error {
	call, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+target.host()+"/"+name, body)
	if err != nil {
		return err
	}
	answer, err := r.client.RoundTrip(call)
	if err != nil {
		return err
	}
	defer func() {
		_, _ = io.CopyN(io.Discard, answer.Body, 1) // reach the end, to keep the connection
		_ = answer.Body.Close()
	}()
	if answer.StatusCode != http.StatusOK {
		return r.readError(answer)
	}
	return decode(io.LimitReader(answer.Body, maxMessageSize))
}

func (r *RPC) writeError(w http.ResponseWriter, err error) {
	kind := slices.IndexFunc(r.errorKinds, func(kind error) bool { return errors.Is(err, kind) })
	w.Header().Set(errorKindHeader, strconv.Itoa(kind))
	w.WriteHeader(http.StatusInternalServerError)
	_, _ = io.WriteString(w, err.Error())
}

func (r *RPC) readError(answer *http.Response) error {
	text, err := io.ReadAll(io.LimitReader(answer.Body, maxErrorText))
	if err != nil {
		return err
	}
	remote := &remoteError{text: string(text)}
	if kind, err := strconv.Atoi(answer.Header.Get(errorKindHeader)); err == nil && kind >= 0 && kind < len(r.errorKinds) {
		remote.kind = r.errorKinds[kind]
	}
	return remote
}

// remoteError is an error that a handler on another node returned.
type remoteError struct {
	text string
	kind error
}

func (e *remoteError) Error() string { return e.text }
func (e *remoteError) Unwrap() error { return e.kind }
