package policy

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/schema"
)

const maxNameSize = 256

// ValidateName reports why name cannot name an object. A name never holds ":",
// so a user cannot pass for a provider's caller, nor "/", so it fits in a route.
func ValidateName(name string) error {
	if name == "" {
		return errors.New("a name cannot be empty")
	}
	if len(name) > maxNameSize {
		return fmt.Errorf("a name cannot be longer than %d bytes", maxNameSize)
	}
	const inner = "-.@+"
	word := func(r rune) bool { return r == '_' || unicode.In(r, unicode.Letter, unicode.Digit, unicode.Mark) }
	allowed := !strings.ContainsFunc(name, func(r rune) bool { return !word(r) && !strings.ContainsRune(inner, r) })
	if !allowed || strings.Trim(name, inner) != name {
		return fmt.Errorf(`%q is not a valid name: use letters, digits and "_", with "-", ".", "@" or "+" between them`, name)
	}
	return nil
}

// validateText checks text that is free in form, but ends up in headers and logs.
func validateText(text string, maxSize int) error {
	switch {
	case len(text) > maxSize:
		return fmt.Errorf("cannot be longer than %d bytes", maxSize)
	case strings.ContainsAny(text, "\r\n"):
		return errors.New("cannot hold control characters, and this holds a line break; if it comes from a file, remove the other lines")
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return errors.New("cannot hold control characters or invalid UTF-8")
	}
	return nil
}

func validateRole(role string) error {
	if strings.Contains(role, ",") {
		return fmt.Errorf("the role %.80q holds a comma; give several roles as a list, or repeat the key in the CLI", role)
	}
	return validateText(role, maxNameSize)
}

func validateRoles(field string, roles []string) error {
	for i, role := range roles {
		err := validateRole(role)
		if role == "" {
			err = errors.New("a role cannot be empty")
		}
		if err != nil {
			return schema.WithinItem(field, i, err)
		}
	}
	return nil
}

// normaliseMethods returns HTTP methods in upper case, sorted, each once.
func normaliseMethods(methods []string) ([]string, error) {
	var normalised []string
	for i, list := range methods {
		// No method holds a comma, so "GET,POST" can only mean both.
		for method := range strings.SplitSeq(list, ",") {
			method = strings.ToUpper(strings.TrimSpace(method))
			if !httpguts.ValidHeaderFieldName(method) {
				return nil, schema.WithinItem("methods", i, fmt.Errorf("%.80q is not an HTTP method", method))
			}
			normalised = append(normalised, method)
		}
	}
	slices.Sort(normalised)
	return slices.Compact(normalised), nil
}
