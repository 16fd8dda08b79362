package policy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/pathcase"
	"github.com/authd-proxy/authd/internal/schema"
)

// Match holds a route's conditions. A request must meet all that are set, and
// meets a list if it fits any item.
type Match struct {
	PathPrefix string `json:"path_prefix,omitzero"`
	// Paths are regular expressions for the whole decoded path.
	Paths []string `json:"paths,omitzero"`
	// Hosts are names, "*.name" or regular expressions for the whole host.
	Hosts   []string `json:"hosts,omitzero"`
	Methods []string `json:"methods,omitzero"`
	// Each name in Query and Headers must fit, and at least one in AnyQuery and in AnyHeader.
	Query     Conditions `json:"query,omitzero"`
	Headers   Conditions `json:"headers,omitzero"`
	AnyQuery  Conditions `json:"any_query,omitzero"`
	AnyHeader Conditions `json:"any_header,omitzero"`
	// Anonymous matches only requests that no built-in credential identifies.
	Anonymous bool `json:"anonymous,omitzero"`
	// When is a condition. It runs before the route's providers, so it sees only a caller with a built-in credential.
	When string `json:"when,omitzero"`
}

// Conditions maps a name to the values that it may have. Each is exact, or a
// regular expression for the whole value if it starts with "~".
type Conditions map[string][]string

const maxPatternSize = 4096

var (
	percentEscape = regexp.MustCompile(`%[[:xdigit:]]{2}`)
	plainHost     = regexp.MustCompile(`^([\w.-]+|\[[[:xdigit:].]*:[[:xdigit:].]*:[[:xdigit:]:.]*\])(:\d+)?$`)
)

func (m *Match) validate() error {
	var methodsErr error
	m.Methods, methodsErr = normaliseMethods(m.Methods)
	return cmp.Or(
		schema.Within("path_prefix", validatePathPrefix(m.PathPrefix)),
		validatePatterns("paths", m.Paths, PathPattern),
		validatePatterns("hosts", m.Hosts, HostPattern),
		methodsErr,
		normaliseWhen(&m.When, condition.Identified),
		schema.Within("query", m.Query.validate(validateArgumentName)),
		schema.Within("any_query", m.AnyQuery.validate(validateArgumentName)),
		schema.Within("headers", m.Headers.validate(validateMatchedHeader)),
		schema.Within("any_header", m.AnyHeader.validate(validateMatchedHeader)),
	)
}

// validatePathPrefix refuses a prefix that no cleaned path could have, or that was meant as something else.
func validatePathPrefix(prefix string) error {
	switch {
	case prefix == "" || prefix == "/":
		return nil
	case prefix[0] != '/':
		return errors.New(`must start with "/"`)
	case strings.HasSuffix(prefix, "*"):
		return errors.New(`a prefix covers all below it and takes no "*"; use paths for a regular expression`)
	case strings.Contains(prefix, "?"):
		return errors.New("a prefix cannot hold a query; use query")
	case percentEscape.MatchString(prefix):
		return errors.New("a prefix is compared with the decoded path, so write it without percent escapes")
	case prefix == "//" || path.Clean(prefix) != strings.TrimSuffix(prefix, "/"):
		return fmt.Errorf("paths are cleaned before they are matched, so write %.200q", path.Clean(prefix))
	}
	return validateText(prefix, maxPatternSize)
}

func validatePatterns(field string, texts []string, compile func(string) (Pattern, error)) error {
	for i, text := range texts {
		if _, err := compile(text); err != nil {
			return schema.WithinItem(field, i, err)
		}
	}
	return nil
}

func (c Conditions) validate(validateName func(string) error) error {
	for _, name := range slices.Sorted(maps.Keys(c)) {
		if len(c[name]) == 0 {
			// A lone "" is decoded as an empty list.
			c[name] = []string{""}
		}
		if err := cmp.Or(schema.Within(name, validateName(name)), validatePatterns(name, c[name], ValuePattern)); err != nil {
			return err
		}
	}
	return nil
}

func validateArgumentName(name string) error {
	if name == "" {
		return errors.New("an argument needs a name")
	}
	return validateText(name, maxNameSize)
}

func validateMatchedHeader(name string) error {
	if strings.EqualFold(name, "Host") {
		return errors.New("use hosts to match the host")
	}
	return validateHeaderName(name)
}

// Pattern matches the whole of a text.
type Pattern struct {
	// Prefix starts every text that matches. If the pattern is Exact, it is the only one.
	Prefix     string
	expression *regexp.Regexp
}

// Exact reports whether the pattern matches one text alone.
func (p Pattern) Exact() bool { return p.expression == nil }

// Expression returns the regular expression of a pattern that is not Exact, with its flags and anchors.
func (p Pattern) Expression() string { return p.expression.String() }

// Matches reports whether text fits the pattern.
func (p Pattern) Matches(text string) bool {
	if p.Exact() {
		return text == p.Prefix
	}
	return strings.HasPrefix(text, p.Prefix) && p.expression.MatchString(text)
}

// PathPattern compiles an item of paths.
func PathPattern(text string) (Pattern, error) { return compilePattern(text, "") }

// Caseless returns a pattern that matches a text folded by pathcase.Fold if p matches it in some letter case.
func (p Pattern) Caseless() Pattern {
	caseless := Pattern{Prefix: pathcase.Fold(p.Prefix)}
	if !p.Exact() {
		caseless.expression = caselessExpression(p.expression)
	}
	return caseless
}

// caselessExpression returns expression with letter case ignored, or as it is if that would make it too large to compile.
func caselessExpression(expression *regexp.Regexp) *regexp.Regexp {
	caseless, err := regexp.Compile("(?i)" + expression.String())
	if err != nil {
		return expression
	}
	return caseless
}

// HostPattern compiles an item of hosts, to be matched with a host in lower case.
func HostPattern(text string) (Pattern, error) {
	if plainHost.MatchString(text) {
		return Pattern{Prefix: strings.TrimSuffix(strings.ToLower(text), ".")}, nil
	}
	if domain, wild := strings.CutPrefix(text, "*."); wild && plainHost.MatchString(domain) {
		text = `.+\.` + regexp.QuoteMeta(domain)
	}
	if p, err := compilePattern(text, ""); err != nil || p.Exact() {
		return Pattern{Prefix: strings.ToLower(p.Prefix)}, err
	}
	p, err := compilePattern(text, "i")
	p.Prefix = ""
	return p, err
}

// ValuePattern compiles a value of Conditions.
func ValuePattern(text string) (Pattern, error) {
	if expression, found := strings.CutPrefix(text, "~"); found {
		return compilePattern(expression, "")
	}
	return Pattern{Prefix: text}, validateText(text, maxPatternSize)
}

func compilePattern(text, flags string) (Pattern, error) {
	if len(text) > maxPatternSize {
		return Pattern{}, fmt.Errorf("cannot be longer than %d bytes", maxPatternSize)
	}
	// Compiling the text alone gives an error in the user's own terms, and refuses one that would close the group below.
	alone, err := regexp.Compile(text)
	if err != nil {
		return Pattern{}, fmt.Errorf("the pattern is not a regular expression: %s", strings.TrimPrefix(err.Error(), "error parsing regexp: "))
	}
	prefix, complete := alone.LiteralPrefix()
	if complete {
		return Pattern{Prefix: prefix}, nil
	}
	// "." must match a newline too. Otherwise a path with "%0A" would not match "/admin/.*", and would avoid its route.
	whole, err := regexp.Compile(`(?s` + flags + `)\A(?:` + text + `)\z`)
	if err != nil {
		return Pattern{}, errors.New(`the pattern is not a whole regular expression; end \Q with \E`)
	}
	return Pattern{prefix, whole}, nil
}
