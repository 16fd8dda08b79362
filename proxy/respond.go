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
)

const (
	copyBufferSize = 32 << 10
	// bufferedSize is a body that the server takes into its own buffer, so that writing it cannot block.
	bufferedSize = 1 << 10
)

var copyBuffers = sync.Pool{New: func() any { return new([copyBufferSize]byte) }}

// respond passes the backend's response to the client as it arrives.
func (f *forwarder) respond() {
	response := &f.backend.Response
	header := f.w.Header()
	f.finishHead(header)
	f.startCompressing(header)
	if _, typed := header["Content-Type"]; !typed {
		// This keeps net/http from guessing one.
		header["Content-Type"] = nil
	}
	for name := range response.Trailer {
		header["Trailer"] = append(header["Trailer"], name)
		if f.Request.ProtoMajor == 1 {
			// HTTP/1.1 carries trailers only after chunks.
			delete(header, "Content-Length")
		}
	}
	f.prepareForUnreadBody(header)
	f.w.WriteHeader(response.Status)
	f.Ending = f.copyBody()
	if f.Ending != traffic.Completed {
		f.aborted = true
		return
	}
	if len(response.Trailer) > 0 {
		f.settleCost(response.Trailer)
		f.addTrailers(header)
	}
}

// finishHead charges for the backend's head, and makes it the client's.
func (f *forwarder) finishHead(header http.Header) {
	f.setStatus(f.backend.Response.Status)
	f.settleCost(header)
	f.addQuotaHeaders(header)
	f.addID(header)
	f.applyEdits(f.route.responseEdits, header)
}

// addTrailers uses the prefix that needs no announcement, since gRPC makes none.
func (f *forwarder) addTrailers(header http.Header) {
	for name, values := range f.backend.Response.Trailer {
		// net/http would send a header of an announced name again, as a trailer.
		delete(header, name)
		if !f.rules.replacesInResponse(name) && !slices.ContainsFunc(f.route.responseEdits, func(e headerEdit) bool { return e.name == name }) {
			header[http.TrailerPrefix+name] = values
		}
	}
}

func (f *forwarder) copyBody() traffic.Ending {
	length := f.backend.Response.ContentLength
	// The head of a stream must not wait for its first event.
	if length < 0 {
		if err := f.send(nil, true); err != nil {
			return clientEnding(err)
		}
	}
	buffer := copyBuffers.Get().(*[copyBufferSize]byte)
	defer copyBuffers.Put(buffer)
	for received := int64(0); ; {
		n, readErr := f.backend.Read(buffer[:])
		received += int64(n)
		part := buffer[:n]
		last := received == length
		if f.compressor != nil {
			part = f.compressor.compress(part, last || errors.Is(readErr, io.EOF))
		}
		if len(part) > 0 {
			f.countBytesOut(int64(len(part)))
			if last {
				// A client that has its whole answer may ask again before this handler returns.
				f.releaseSlots()
			}
			if err := f.send(part, !last); err != nil {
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
			_ = f.send(nil, true)
			return f.backendFailed(failure).ending
		}
	}
}

// send writes part of the body. A client that stops reading cannot hold the request for ever.
func (f *forwarder) send(p []byte, flush bool) error {
	if !flush && f.BytesOut <= bufferedSize {
		_, err := f.w.Write(p)
		return err
	}
	control := f.control()
	_ = control.SetWriteDeadline(time.Now().Add(f.listener.SendTimeout.Or(listen.DefaultSendTimeout)))
	if len(p) > 0 {
		if _, err := f.w.Write(p); err != nil {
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
