package proxy

import (
	"errors"
	"io"
	"net/http"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/listen"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
	"github.com/authd-proxy/authd/quota"
)

const (
	copyBufferSize = 32 << 10
	// bufferedSize is a body that the server takes into its own buffer, so that writing it cannot block.
	bufferedSize = 1 << 10
)

var copyBuffers = sync.Pool{New: func() any { return new([copyBufferSize]byte) }}

// respond passes the backend's response to the client as it arrives.
func (x *exchange) respond() {
	response := &x.backend.Response
	header := x.w.Header()
	x.finishHead(header)
	x.startCompressing(header)
	if _, typed := header["Content-Type"]; !typed {
		// This keeps net/http from guessing one.
		header["Content-Type"] = nil
	}
	for name := range response.Trailer {
		header["Trailer"] = append(header["Trailer"], name)
		if x.Request.ProtoMajor == 1 {
			// HTTP/1.1 carries trailers only after chunks.
			delete(header, "Content-Length")
		}
	}
	x.prepareForUnreadBody(header)
	x.w.WriteHeader(response.Status)
	x.Ending = x.copyBody()
	if x.Ending != traffic.Completed {
		x.aborted = true
		return
	}
	if len(response.Trailer) > 0 {
		x.settleCost(response.Trailer)
		x.addTrailers(header)
	}
}

// finishHead charges for the backend's head, and makes it the client's.
func (x *exchange) finishHead(header http.Header) {
	x.setStatus(x.backend.Response.Status)
	x.settleCost(header)
	x.addQuotaHeaders(header)
	x.addID(header)
	x.applyEdits(x.route.responseEdits, header)
}

// addTrailers uses the prefix that needs no announcement, since gRPC makes none.
func (x *exchange) addTrailers(header http.Header) {
	for name, values := range x.backend.Response.Trailer {
		// net/http would send a header of an announced name again, as a trailer.
		delete(header, name)
		if !x.rules.replacesInResponse(name) && !slices.ContainsFunc(x.route.responseEdits, func(e headerEdit) bool { return e.name == name }) {
			header[http.TrailerPrefix+name] = values
		}
	}
}

func (x *exchange) copyBody() traffic.Ending {
	length := x.backend.Response.ContentLength
	// The head of a stream must not wait for its first event.
	if length < 0 {
		if err := x.send(nil, true); err != nil {
			return clientEnding(err)
		}
	}
	buffer := copyBuffers.Get().(*[copyBufferSize]byte)
	defer copyBuffers.Put(buffer)
	for received := int64(0); ; {
		n, readErr := x.backend.Read(buffer[:])
		received += int64(n)
		part := buffer[:n]
		last := received == length
		if x.compressor != nil {
			part = x.compressor.compress(part, last || errors.Is(readErr, io.EOF))
		}
		if len(part) > 0 {
			x.BytesOut += int64(len(part))
			x.spend(quota.BytesOut, int64(len(part)))
			if last {
				// A client that has its whole answer may ask again before this handler returns.
				x.releaseSlots()
			}
			if err := x.send(part, !last); err != nil {
				return clientEnding(err)
			}
		}
		if readErr == io.EOF { //nolint:errorlint // a failure may wrap io.EOF, and is no clean end
			return traffic.Completed
		}
		if readErr != nil {
			failure := &upstream.Failure{Reason: upstream.ServerFailed, Cause: readErr}
			errors.As(readErr, &failure)
			// With no head at all, a client would take the request for unsent and repeat it.
			_ = x.send(nil, true)
			return x.backendFailed(failure).ending
		}
	}
}

// send writes part of the body. A client that stops reading cannot hold the request for ever.
func (x *exchange) send(p []byte, flush bool) error {
	if !flush && x.BytesOut <= bufferedSize {
		_, err := x.w.Write(p)
		return err
	}
	control := x.control()
	_ = control.SetWriteDeadline(time.Now().Add(x.listener.SendTimeout.Or(listen.DefaultSendTimeout)))
	if len(p) > 0 {
		if _, err := x.w.Write(p); err != nil {
			return err
		}
	}
	if !flush {
		// The deadline stays, for what the server sends once the handler has returned.
		return nil
	}
	if err := control.Flush(); err != nil {
		return err
	}
	// On HTTP/2 a deadline would end the stream even while nothing is being written.
	_ = control.SetWriteDeadline(time.Time{})
	return nil
}

func clientEnding(err error) traffic.Ending {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return traffic.ClientTimeout
	}
	return traffic.ClientGone
}
