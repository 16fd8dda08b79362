package proxy

import (
	"bytes"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/klauspost/compress/gzip"
	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/policy"
)

const (
	defaultMinCompressedSize = 1 << 10
	// maxCompressing bounds the memory of compressors, which take about 1 MiB each.
	maxCompressing = 256
)

var defaultCompressedTypes = []string{
	"text/*", "application/json", "application/problem+json", "application/javascript", "application/xml", "application/xhtml+xml", "image/svg+xml",
}

// compressor turns the parts of one body into parts of a gzip stream.
type compressor struct {
	writer *gzip.Writer
	out    bytes.Buffer
}

var compressors = sync.Pool{New: func() any { return &compressor{writer: gzip.NewWriter(nil)} }}

// startCompressing changes the head for a gzip body, if the route, the response and the client all allow one.
func (f *forwarder) startCompressing(header http.Header) {
	settings := f.route.Compression
	if settings == nil {
		settings = f.tables.config.Compression
	}
	if settings == nil || (settings.Enabled != nil && !*settings.Enabled) {
		return
	}
	if f.confirmsCompressedCopy(header) {
		varyByEncoding(header)
		weakenETag(header)
		return
	}
	if !f.isCompressible(settings, header) {
		return
	}
	varyByEncoding(header)
	// A compressed body has no length, and an HTTP/1.0 client could not tell if it was truncated.
	if f.Request.Method == http.MethodHead || !f.Request.ProtoAtLeast(1, 1) || !acceptsGzip(f.Request.Header["Accept-Encoding"]) {
		return
	}
	if f.proxy.compressing.Add(1) > maxCompressing {
		f.proxy.compressing.Add(-1)
		return
	}
	f.compressor = compressors.Get().(*compressor)
	f.compressor.writer.Reset(&f.compressor.out)
	header["Content-Encoding"] = []string{"gzip"}
	// These describe the bytes that the backend sent.
	for _, name := range []string{"Content-Length", "Accept-Ranges", "Content-Digest", "Repr-Digest", "Digest", "Content-Md5"} {
		delete(header, name)
	}
	weakenETag(header)
}

// confirmsCompressedCopy reports whether the response is a 304 for an ETag that compression had made weak. A cache
// copies a 304's headers to what it holds, so they must be those of the compressed response.
func (f *forwarder) confirmsCompressedCopy(header http.Header) bool {
	if f.backend.Response.Status != http.StatusNotModified {
		return false
	}
	tag := header.Get("Etag")
	return tag != "" && slices.ContainsFunc(f.Request.Header["If-None-Match"], func(held string) bool { return strings.Contains(held, "W/"+tag) })
}

func varyByEncoding(header http.Header) {
	if !httpguts.HeaderValuesContainsToken(header["Vary"], "Accept-Encoding") {
		header["Vary"] = append(slices.Clip(header["Vary"]), "Accept-Encoding")
	}
}

func weakenETag(header http.Header) {
	if tag := header.Get("Etag"); strings.HasPrefix(tag, `"`) {
		header["Etag"] = []string{"W/" + tag}
	}
}

func (f *forwarder) isCompressible(settings *policy.Compression, header http.Header) bool {
	response := &f.backend.Response
	minSize := int64(defaultMinCompressedSize)
	if settings.MinSize != nil {
		minSize = max(1, int64(*settings.MinSize))
	}
	switch response.Status {
	case http.StatusNoContent, http.StatusResetContent, http.StatusPartialContent, http.StatusNotModified:
		return false
	}
	small := response.ContentLength >= 0 && response.ContentLength < minSize && f.Request.Method != http.MethodHead
	if small || header["Content-Encoding"] != nil || header["Content-Range"] != nil ||
		httpguts.HeaderValuesContainsToken(header["Cache-Control"], "no-transform") {
		return false
	}
	media := mediaType(header.Get("Content-Type"))
	types := settings.Types
	if len(types) == 0 {
		types = defaultCompressedTypes
	}
	return !policy.IsStreamType(media) && slices.ContainsFunc(types, func(wanted string) bool {
		family, wild := strings.CutSuffix(wanted, "*")
		return media == wanted || (wild && strings.HasPrefix(media, family))
	})
}

// acceptsGzip reads Accept-Encoding, in which a coding's own weight outranks that of "*".
func acceptsGzip(lines []string) (accepts bool) {
	for _, line := range lines {
		for item := range strings.SplitSeq(strings.ToLower(line), ",") {
			coding, parameter, hasWeight := strings.Cut(item, ";")
			weight, _ := strconv.ParseFloat(strings.TrimPrefix(strings.TrimSpace(parameter), "q="), 64)
			switch strings.TrimSpace(coding) {
			case "gzip", "x-gzip":
				return !hasWeight || weight > 0
			case "*":
				accepts = !hasWeight || weight > 0
			}
		}
	}
	return accepts
}

// compress returns the gzip bytes for part, flushed so that a stream is not delayed. The result is
// valid until the next call.
func (c *compressor) compress(part []byte, last bool) []byte {
	c.out.Reset()
	// Writing to a Buffer never fails.
	_, _ = c.writer.Write(part)
	if last {
		_ = c.writer.Close()
	} else if len(part) > 0 {
		_ = c.writer.Flush()
	}
	return c.out.Bytes()
}

func (f *forwarder) stopCompressing() {
	if f.compressor != nil {
		compressors.Put(f.compressor)
		f.compressor = nil
		f.proxy.compressing.Add(-1)
	}
}
