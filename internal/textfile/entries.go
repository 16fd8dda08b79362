package textfile

import (
	"fmt"
	"iter"
	"net/netip"
	"strings"
	"unicode"
)

// MaxEntries bounds the entries of one list file.
const MaxEntries = 1_000_000

// Lines yields the number and the trimmed text of each line that is neither blank nor a comment. A byte-order
// mark also ends a line: it shows where a file with no final newline was joined to the next.
func Lines(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		number := 0
		for whole := range strings.Lines(text) {
			number++
			for line := range strings.FieldsFuncSeq(whole, endsLine) {
				line = strings.TrimFunc(line, isPadding)
				if line != "" && line[0] != '#' && !yield(number, line) {
					return
				}
			}
		}
	}
}

func endsLine(r rune) bool {
	return r == '\r' || r == '\ufeff' || r == '\u0085' || r == '\u2028' || r == '\u2029'
}

// isPadding includes the spaces of no width that come along with text copied from a web page.
func isPadding(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\u2060' }

// Entry is one entry of a list file.
type Entry struct {
	Line int
	Text string
}

// Entries reads a list with one entry on each line. Its errors do not quote an entry, which may be a secret.
func Entries(text string) ([]Entry, error) {
	var entries []Entry
	for number, line := range Lines(text) {
		entry, clear := cutComment(line)
		switch {
		case !clear:
			return nil, fmt.Errorf(`line %d: the "#" is ambiguous: put a space after it to start a comment, or write \# to keep it in the entry`, number)
		case strings.ContainsFunc(entry, unicode.IsControl):
			return nil, fmt.Errorf("line %d: an entry cannot hold a tab or another control character; give one entry on each line", number)
		case len(entries) == MaxEntries:
			return nil, fmt.Errorf("line %d: a list file cannot hold more than %d entries", number, MaxEntries)
		}
		entries = append(entries, Entry{number, strings.ReplaceAll(entry, `\#`, "#")})
	}
	return entries, nil
}

// cutComment removes a comment that follows an entry. "Team #1" may be one entry, so a "#" after a space is
// clearly a comment only if a space also follows it, or if the entry is an address.
func cutComment(line string) (entry string, clear bool) {
	var previous rune
	for i, r := range line {
		if r == '#' && unicode.IsSpace(previous) {
			entry = strings.TrimFunc(line[:i], isPadding)
			comment := strings.TrimLeft(line[i:], "#")
			return entry, comment == "" || strings.IndexFunc(comment, unicode.IsSpace) == 0 || isAddress(entry)
		}
		previous = r
	}
	return line, true
}

func isAddress(text string) bool {
	host, _, _ := strings.Cut(text, "/")
	_, err := netip.ParseAddr(host)
	return err == nil
}
