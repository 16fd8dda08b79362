package upstream

import (
	"net/http"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

// chooseTransport fails only if it has to ask the server for its protocol, and cannot reach it.
func (x *Exchange) chooseTransport() (transport, error) {
	x.attempt.destination.endpoint.checkNameIfDue()
	e := x.endpoint()
	http2, err := x.usesHTTP2()
	if err != nil {
		return nil, err
	}
	streamed := x.body.stream != nil
	if streamed && x.Request.Client != nil {
		x.Request.Client.BeginAttempt(http2)
	}
	switch {
	case x.logsIn:
		return loginTransport{http2}, nil
	case http2 && streamed && !httpheader.IsGRPC(x.Request.Header):
		// gRPC servers keep their connection's window open, and expect many streams on one connection.
		return &e.std.Load().uploads, nil
	case http2:
		return e.std.Load().http2(), nil
	case e.fast != nil && !streamed && x.Request.Header["Upgrade"] == nil && x.Request.Method != http.MethodConnect:
		return e.fast, nil
	}
	return e.std.Load().http1(), nil
}

func (x *Exchange) usesHTTP2() (http2 bool, err error) {
	d := x.attempt.destination
	header := x.Request.Header
	switch {
	case header["Upgrade"] != nil:
		return false, nil
	case d.protocol == policy.ProtocolAuto && httpheader.IsGRPC(header):
		x.attempt.guessedHTTP2, err = d.endpoint.speaksHTTP2(x.Request.Context)
		return x.attempt.guessedHTTP2, err
	}
	return d.protocol == policy.ProtocolHTTP2, nil
}
