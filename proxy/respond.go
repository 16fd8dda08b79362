package proxy

import (
	"errors"
	"io"
	"net/http"
	"os"
	"slices"
	"sync"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

const copyBufferSize = 32 << 10

var copyBuffers = sync.Pool{New: func() any { return new([copyBufferSize]byte) }}

// respond passes the backend's response to the client as it arrives.
func (f *forwarder) respond() {
	response := &f.backend.Response
	header := f.client.Header()
	f.confirmGRPCStream(header)
	f.watchUsage(header)
	f.finishHead(header)
	f.startCompressing(header)
	for name := range response.Trailer {
		f.client.AnnounceTrailer(name)
	}
	f.prepareForUnreadBody()
	f.client.RelayHead(response.Status)
	f.relaying.Store(true)
	f.Ending = f.copyBody()
	if f.Ending != traffic.Completed {
		f.Ending = f.endingOr(f.Ending)
		f.aborted = true
		f.readOnForCost()
		return
	}
	if len(response.Trailer) > 0 {
		f.settleCost(f.costIn(response.Trailer))
		f.addTrailers()
	}
}

// finishHead charges for the backend's status, and adds authd's and the route's response headers.
func (f *forwarder) finishHead(header http.Header) {
	f.setStatus(f.backend.Response.Status)
	f.addQuotaHeaders(header)
	f.addID(header)
	f.rewriteLocations(header)
	f.addCORSHeaders(header)
	f.addExternalHeaders(header)
	f.applyEdits(f.route.responseEdits, header)
}

// addTrailers passes on the backend's trailers, except those that would undo an edit by a rule or the route.
func (f *forwarder) addTrailers() {
	for name, values := range f.backend.Response.Trailer {
		if f.rules.replacesInResponse(name) || slices.ContainsFunc(f.route.responseEdits, func(e headerEdit) bool { return e.name == name }) {
			values = nil
		}
		f.client.SetTrailer(name, values)
	}
}

func (f *forwarder) copyBody() traffic.Ending {
	if f.usage != nil {
		return f.copyMeteredBody()
	}
	if f.Request.Method == http.MethodHead && f.backendMethod() != http.MethodHead {
		// A rule has changed the method, so the backend sends a body that the client must not get.
		return traffic.Completed
	}
	return f.copyWithLargeBuffer(&f.backend, f.backend.Response.ContentLength)
}

func (f *forwarder) copyWithLargeBuffer(body io.Reader, length int64) traffic.Ending {
	buffer := copyBuffers.Get().(*[copyBufferSize]byte)
	defer copyBuffers.Put(buffer)
	return f.copyFrom(body, length, buffer[:])
}

// copyFrom sends the client a body that has this length, or -1.
func (f *forwarder) copyFrom(body io.Reader, length int64, buffer []byte) traffic.Ending {
	// The head of a stream must not wait for its first event.
	if length < 0 {
		if err := f.client.Send(nil, true); err != nil {
			return clientEnding(err)
		}
	}
	for received := int64(0); ; {
		n, readErr := body.Read(buffer)
		if n > 0 && f.outlastsClient() {
			// Its slots are free, so a client that has only closed its sending half must get no more.
			return traffic.ClientGone
		}
		received += int64(n)
		part := buffer[:n]
		last := received == length
		if f.compressor != nil {
			part = f.compressor.compress(part, last || errors.Is(readErr, io.EOF))
		}
		if len(part) > 0 {
			if allowed := f.countBytesOut(len(part)); allowed < len(part) {
				_ = f.client.Send(part[:allowed], true) // the response is broken off either way
				return traffic.CutOff
			}
			if last {
				// Release the slots first: with its whole response, the client may send its next request before this handler returns.
				f.releaseSlots()
			}
			if err := f.client.Send(part, !last); err != nil {
				return clientEnding(err)
			}
		}
		if readErr == io.EOF { // A failure may wrap io.EOF, and is no clean end.
			return traffic.Completed
		}
		if readErr != nil {
			failure := &upstream.Failure{Reason: upstream.ServerFailed, Cause: readErr}
			errors.As(readErr, &failure)
			// Flush the head. A client that got nothing would assume that the request was never sent, and repeat it.
			_ = f.client.Send(nil, true)
			return f.backendFailed(failure).ending
		}
	}
}

func clientEnding(err error) traffic.Ending {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return traffic.ClientTimeout
	}
	return traffic.ClientGone
}
