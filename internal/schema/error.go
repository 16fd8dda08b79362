package schema

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/agext/levenshtein"
)

// Error is a fault in one field. Path leads to it through names and list indexes.
type Error struct {
	Path    []string
	Message string
}

func (e *Error) Error() string {
	if len(e.Path) == 0 {
		return e.Message
	}
	return strings.Join(e.Path, ".") + ": " + e.Message
}

// Errorf returns a fault in field.
func Errorf(field, format string, args ...any) error {
	return &Error{Path: []string{field}, Message: fmt.Sprintf(format, args...)}
}

// Within places err, which may be nil, inside field.
func Within(field string, err error) error {
	if err == nil {
		return nil
	}
	inner := AsError(err)
	return &Error{Path: append([]string{field}, inner.Path...), Message: inner.Message}
}

// WithinItem places err, which may be nil, inside one element of the list called field.
func WithinItem(field string, index int, err error) error {
	return Within(field, Within(strconv.Itoa(index), err))
}

// AsError returns err as an Error, with an empty path if it names no field.
func AsError(err error) *Error {
	var located *Error
	if errors.As(err, &located) {
		return located
	}
	return &Error{Message: err.Error()}
}

// Suggest returns `; did you mean "x"?` for the name nearest to given, or
// nothing if none is near.
func Suggest(given string, names []string) string {
	const maxLength = 256
	if len(given) > maxLength {
		return ""
	}
	given = strings.ToLower(given)
	best := ""
	bestDistance := max(2, len(given)/3) + 1
	for _, name := range names {
		distance := levenshtein.Distance(given, strings.ToLower(name), nil)
		if len(given) >= 4 && (strings.HasPrefix(name, given) || strings.HasSuffix(name, given)) {
			distance = min(distance, 2)
		}
		if distance < bestDistance {
			best = name
			bestDistance = distance
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", best)
}
