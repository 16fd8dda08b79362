package config

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"

	"github.com/authd-proxy/authd/internal/schema"
)

// sources holds the text of each config file, by path.
type sources map[string][]byte

// errorAt returns an error that gives the file, the line number and message, followed by the text of that
// line.
func (s sources) errorAt(at *hcl.Range, message string) error {
	if at == nil {
		return errors.New(printable(message))
	}
	if _, isConfig := s[at.Filename]; !isConfig {
		// This is a list file. Nothing on its lines tells whether they are secret.
		return fmt.Errorf("%s:%d: %s", printable(at.Filename), at.Start.Line, printable(message))
	}
	return fmt.Errorf("%s:%d: %s\n%6d | %s", printable(at.Filename), at.Start.Line, printable(message), at.Start.Line, s.excerpt(at))
}

var groupedDigits = regexp.MustCompile(`=\s*\d+,\d`)

// diagnose converts an HCL diagnostic to an error, with a plainer message for common typing and pasting
// mistakes.
func (s sources) diagnose(d *hcl.Diagnostic) error {
	message := d.Summary
	if d.Detail != "" {
		message += ": " + strings.Join(strings.Fields(d.Detail), " ")
	}
	if d.Subject != nil {
		line := s.excerpt(d.Subject)
		switch {
		case groupedDigits.MatchString(line) && strings.Contains(message, "comma"):
			message = schema.ErrCommaInNumber.Error()
		case strings.ContainsAny(line, "“”‘’") && strings.Contains(strings.ToLower(message), "invalid character"):
			message = schema.ErrCurlyQuotes.Error()
		case strings.Contains(line, "\u00a0") && strings.Contains(strings.ToLower(message), "invalid character"):
			message = schema.ErrNoBreakSpace.Error()
		}
	}
	return s.errorAt(d.Subject, message)
}

var (
	secretName = regexp.MustCompile(`(?i)[\w-]*(pass?w|token|secret|key|authorization|cookie|credential|header)[\w-]*"?\s*[=:]`)
	// literal matches a quoted string. Groups 1 and 3 match if it is the argument of env() or file(), or a map
	// key; maskLiterals leaves those visible.
	literal     = regexp.MustCompile(`((?:env|file)\(\s*)?["“]((?:[^"“”\\]|\\.)*)(?:["”]|$)(\s*[=:])?`)
	bareWord    = regexp.MustCompile(`^\s*[^\s"“\[{(]+\s*$`)
	bareNumber  = regexp.MustCompile(`((?:^|[\[,=:])\s*)-?\d[-+*/%\d.eE]*`)
	urlUserinfo = regexp.MustCompile(`://[^/\s"]*@`)
	assignment  = regexp.MustCompile(`^[\s{]*"?[\w-]+"?\s*[=:]`)
)

// excerpt returns the line at which a range starts. Errors reach logs and the
// API, so whatever may be a secret is masked.
func (s sources) excerpt(at *hcl.Range) string {
	before, rest := cutLines(s[at.Filename], at.Start.Line-1)
	whole, _, _ := bytes.Cut(rest, newline)
	line := urlUserinfo.ReplaceAllString(string(whole), "://***@")
	if name := secretName.FindStringIndex(line); name != nil {
		line = line[:name[1]] + maskLiterals(line[name[1]:])
	} else if continuesSecret(before, line) {
		line = maskLiterals(line)
	}
	const maxWidth = 160
	if utf8.RuneCountInString(line) > maxWidth {
		line = fmt.Sprintf("%.*s...", maxWidth, line)
	}
	return printable(line)
}

// cutLines returns the first count lines of text, and the rest.
func cutLines(text []byte, count int) (before, rest []byte) {
	rest = text
	for range count {
		_, rest, _ = bytes.Cut(rest, newline)
	}
	return text[:len(text)-len(rest)], rest
}

// continuesSecret reports whether line, which follows the text before, is an item in a list of secrets.
func continuesSecret(before []byte, line string) bool {
	line = strings.TrimSpace(line)
	if line == "" || !strings.ContainsRune(`"-0123456789`, rune(line[0])) || assignment.MatchString(line) {
		return false
	}
	for len(before) > 0 {
		start := bytes.LastIndexByte(before[:len(before)-1], '\n') + 1
		if assignment.Match(before[start:]) {
			return secretName.Match(before[start:])
		}
		before = before[:start]
	}
	return false
}

func maskLiterals(text string) string {
	if bareWord.MatchString(text) {
		return " ***"
	}
	text = bareNumber.ReplaceAllString(text, "$1***")
	return literal.ReplaceAllStringFunc(text, func(match string) string {
		parts := literal.FindStringSubmatch(match)
		if parts[1] != "" || parts[2] == "" || parts[3] != "" {
			return match
		}
		return strings.Replace(match, parts[2], "***", 1)
	})
}

// printable replaces control characters, so that a file cannot send escape sequences to the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r == '\t' || unicode.IsGraphic(r) {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}
