package httpheader

import (
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestFramingScannerDoesNotDependOnHowBytesArrive(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]bool{
		"POST / HTTP/1.1\r\nContent-Length: 1\r\nX: y\r\nTransfer-Encoding: chunked\r\n\r\n":            true,
		"POST / HTTP/1.1\ntransfer-ENCODING:chunked\n \r\ncontent-length :1\n\n":                        true,
		"POST / HTTP/1.1\r\nContent-Length: 0\r\n\r\nPOST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n": false,
		"POST / HTTP/1.1\r\nContent-Length-Hint: 1\r\nTransfer-Encoding: chunked\r\n\r\n":               false,
	} {
		for split := range len(text) {
			var s FramingScanner
			s.Scan([]byte(text[:split]))
			s.Scan([]byte(text[split:]))
			testutil.Equal(t, text, s.IsAmbiguous(false), want)
			testutil.Equal(t, text+" in HTTP/1.0", s.IsAmbiguous(true), true)
		}
	}
}
