package listen

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/pires/go-proxyproto"
)

const (
	// minProxyHeaderSize is "PROXY UNKNOWN\r\n". The fixed part of version 2 is one byte longer.
	minProxyHeaderSize = 15
	maxProxyLineSize   = 107
	maxProxyHeaderSize = 4096
)

// readProxyHeader reads not a byte beyond the header, so that what follows can use the bare socket.
func readProxyHeader(r io.Reader) (*proxyproto.Header, error) {
	var text []byte
	for missing := minProxyHeaderSize; missing > 0; {
		text = append(text, make([]byte, missing)...)
		_, err := io.ReadFull(r, text[len(text)-missing:])
		if err != nil {
			return nil, err
		}
		if missing, err = missingFromProxyHeader(text); err != nil {
			return nil, err
		}
	}
	return proxyproto.Read(bufio.NewReaderSize(bytes.NewReader(text), len(text)))
}

// missingFromProxyHeader returns how many more bytes are sure to belong to the header.
func missingFromProxyHeader(text []byte) (int, error) {
	const fixedPart = minProxyHeaderSize + 1
	switch {
	case bytes.HasPrefix(text, proxyproto.SIGV2):
		if len(text) < fixedPart {
			return 1, nil
		}
		size := fixedPart + int(binary.BigEndian.Uint16(text[fixedPart-2:]))
		if size > maxProxyHeaderSize {
			return 0, errors.New("the PROXY header is larger than 4 KiB")
		}
		return size - len(text), nil
	case !bytes.HasPrefix(text, proxyproto.SIGV1):
		return 0, proxyproto.ErrNoProxyProtocol
	case bytes.HasSuffix(text, []byte("\r\n")) && bytes.Count(text, []byte("\n")) == 1:
		return 0, nil
	case bytes.Contains(text, []byte("\n")):
		return 0, proxyproto.ErrLineMustEndWithCrlf
	case len(text) >= maxProxyLineSize:
		return 0, proxyproto.ErrVersion1HeaderTooLong
	case text[len(text)-1] == '\r':
		return 1, nil
	}
	return 2, nil
}
