package textfile

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func asUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestEverySpellingReadsTheSame(t *testing.T) {
	const text = "name = \"Zoë 😀\"\nrate = 1\n"
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	for name, saved := range map[string]string{
		"plain":           text,
		"mark":            "\ufeff" + text,
		"CRLF":            windows,
		"CR":              strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE":        asUTF16("\ufeff"+windows, binary.LittleEndian),
		"UTF-16BE":        asUTF16("\ufeff"+text, binary.BigEndian),
		"UTF-16, no mark": asUTF16(text, binary.LittleEndian),
	} {
		if got, err := Decode([]byte(saved)); err != nil || string(got) != text {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestWhatCouldOnlyBeGuessedIsRefused(t *testing.T) {
	for saved, want := range map[string]string{
		"a\nZo\xeb\n": "line 2: byte 0xEB is not UTF-8",
		"ab\n\n\x00":  "line 3: a zero byte",
		asUTF16("\ufeffa\nb", binary.LittleEndian) + "x":       "line 2: the text starts as UTF-16",
		asUTF16("\ufeffa", binary.BigEndian) + "\xd8\x00\x00a": "line 1: the text starts as UTF-16",
		"\xff\xfe\x00\x00a\x00\x00\x00":                        "UTF-32",
	} {
		if _, err := Decode([]byte(saved)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", saved, err, want)
		}
	}
}

func TestAnEndlessFileIsRefused(t *testing.T) {
	if _, err := Read("/dev/zero"); err == nil || !strings.Contains(err.Error(), "/dev/zero: the file is larger than 64 MiB") {
		t.Errorf("got %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\x3d\xd8\x00\xde"))
	f.Add([]byte("\xef\xbb\xbfa\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := Decode(data); err == nil && !utf8.Valid(text) {
			t.Errorf("%q is not UTF-8", text)
		}
	})
}
