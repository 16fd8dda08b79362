package audit

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"io"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// openText undoes what logrotate or an editor may have done to a log: compression, and a change to UTF-16. It goes by
// the first bytes and not by the name, so that it works for standard input too.
func openText(r io.Reader) (_ io.Reader, closeText func(), err error) {
	buffered := bufio.NewReader(r)
	start, _ := buffered.Peek(6) // a read error comes again at the first line
	r = buffered
	closeText = func() {}
	switch {
	case bytes.HasPrefix(start, []byte("\x1f\x8b")):
		r, err = gzip.NewReader(buffered)
	case bytes.HasPrefix(start, []byte("BZh")):
		r = bzip2.NewReader(buffered)
	case bytes.HasPrefix(start, []byte("\x28\xb5\x2f\xfd")):
		var decoder *zstd.Decoder
		decoder, err = zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1))
		r = decoder
		closeText = decoder.Close
	case bytes.HasPrefix(start, []byte("\xfd7zXZ\x00")):
		err = errors.New(`the file is compressed with xz; unpack it, as in "xzcat FILE | authd audit verify -"`)
	case bytes.HasPrefix(start, []byte("PK\x03\x04")):
		err = errors.New("the file is a zip archive; unpack it first")
	}
	if err != nil {
		return nil, nil, err
	}
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop)), closeText, nil
}

// entryIn returns the entry in a stored line, without the header that a syslog daemon puts before it, or the
// timestamp that a document in Elasticsearch starts with.
func entryIn(line []byte) []byte {
	line = bytes.TrimSpace(line)
	if rest, ok := bytes.CutPrefix(line, []byte(timestampField)); ok {
		timestamp, rest, _ := bytes.Cut(rest, []byte(`",`))
		// The MAC does not cover the timestamp, so it must repeat the entry's own.
		if entry := append([]byte("{"), rest...); bytes.HasPrefix(entry, []byte(entryStart+`"`+string(timestamp)+`"`)) {
			return entry
		}
	}
	return line[max(0, bytes.Index(line, []byte(entryStart))):]
}
