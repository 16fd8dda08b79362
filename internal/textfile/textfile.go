// Package textfile reads text files in the encodings and with the line ends that common editors and shells
// produce.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxSize bounds any file that a user gives to authd.
const MaxSize = 64 << 20

// Read returns the file at path as Decode does. Its errors name the file.
func Read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	var size int64
	if info, err := file.Stat(); err == nil {
		size = min(info.Size(), MaxSize)
	}
	text, err := readAll(file, size)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// ReadAll returns the rest of r as Decode does.
func ReadAll(r io.Reader) ([]byte, error) { return readAll(r, 0) }

// readAll makes room for the expected size at once, since a buffer that grows needs twice the memory.
func readAll(r io.Reader, expected int64) ([]byte, error) {
	data := bytes.NewBuffer(make([]byte, 0, expected+bytes.MinRead+1))
	if _, err := data.ReadFrom(io.LimitReader(r, MaxSize+1)); err != nil {
		return nil, err
	}
	if data.Len() > MaxSize {
		return nil, fmt.Errorf("the file is larger than %d MiB", MaxSize>>20)
	}
	return Decode(data.Bytes())
}

// Decode returns UTF-8 or UTF-16 data as UTF-8, with LF line ends and no
// byte-order mark. It refuses any other encoding, which it could only guess.
func Decode(data []byte) ([]byte, error) {
	if bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")) || bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")) {
		return nil, errors.New("line 1: the text is UTF-32; save it as UTF-8")
	}
	if order := utf16Order(data); order != nil {
		var err error
		if data, err = fromUTF16(data, order); err != nil {
			return nil, err
		}
	}
	data = bytes.TrimLeft(data, "\ufeff")
	data = replace(data, "\r\n", "\n")
	if !bytes.Contains(data, []byte("\n")) {
		data = replace(data, "\r", "\n")
	}
	// Files that were joined each bring their own mark.
	data = replace(data, "\n\ufeff", "\n")
	if err := checkUTF8(data); err != nil {
		return nil, err
	}
	return data, nil
}

// replace copies data only if it changes.
func replace(data []byte, old, replacement string) []byte {
	if !bytes.Contains(data, []byte(old)) {
		return data
	}
	return bytes.ReplaceAll(data, []byte(old), []byte(replacement))
}

// utf16Order returns the byte order of UTF-16 data, or nil for other data. Without a byte-order mark it
// assumes that the first character is ASCII, and looks for its zero byte.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	default:
		return nil
	}
}

func fromUTF16(data []byte, order binary.ByteOrder) ([]byte, error) {
	var text []byte
	for ; len(data) >= 2; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if len(data) < 4 {
				break
			}
			r = utf16.DecodeRune(r, rune(order.Uint16(data[2:])))
			if r == utf8.RuneError {
				break
			}
			data = data[2:]
		}
		text = utf8.AppendRune(text, r)
	}
	if len(data) > 0 {
		return nil, fmt.Errorf("line %d: the text starts as UTF-16 but is damaged; save it as UTF-8", lineAt(text, len(text)))
	}
	return text, nil
}

func checkUTF8(data []byte) error {
	for at := 0; at < len(data); {
		r, size := utf8.DecodeRune(data[at:])
		switch {
		case r == 0:
			return fmt.Errorf("line %d: a zero byte shows that this is not a text file", lineAt(data, at))
		case r == utf8.RuneError && size == 1:
			return fmt.Errorf("line %d: byte 0x%02X is not UTF-8; the file may be in a legacy code page such as Windows-1252, so save it as UTF-8",
				lineAt(data, at), data[at])
		}
		at += size
	}
	return nil
}

func lineAt(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }
