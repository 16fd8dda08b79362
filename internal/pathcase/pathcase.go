// Package pathcase compares paths as a backend that ignores letter case does.
package pathcase

import (
	"strings"
	"unicode"
)

// Fold returns one spelling for all the texts that differ from text only in letter case. It
// allocates nothing for ASCII text in lower case.
//
// Each letter goes through its upper case, because Java and .NET compare letters that way. To
// them "ı" is an "i" and "ſ" is an "s".
func Fold(text string) string {
	return strings.Map(func(r rune) rune { return unicode.ToLower(unicode.ToUpper(r)) }, text)
}
