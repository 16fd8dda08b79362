package vmauth

import (
	"crypto/rand"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/schema"
)

// variables tracks the %{NAME} placeholders of a file. vmauth expands them before it parses, so the file need
// not be valid YAML as it stands. Each is therefore replaced with a marker, a plain word such as "variable0x",
// which toHCL later turns into a call of env().
type variables struct {
	// marker matches any marker. The number in a marker is its index in names.
	marker *regexp.Regexp
	names  []string
	// standIns maps a text that contains a marker to a valid example, which is validated in its place.
	standIns map[string]string
}

var placeholder = regexp.MustCompile(`%\{[A-Za-z_][\w.-]*\}`)

// mask returns text with a marker in place of each variable.
func (v *variables) mask(text string) string {
	prefix := "variable"
	for lower := strings.ToLower(text); strings.Contains(lower, prefix); {
		prefix = "v" + strings.ToLower(rand.Text())
	}
	v.marker = regexp.MustCompile(prefix + `[0-9]+x`)
	v.standIns = map[string]string{}
	return placeholder.ReplaceAllStringFunc(text, func(found string) string {
		v.names = append(v.names, found[len("%{"):len(found)-len("}")])
		return fmt.Sprintf("%s%dx", prefix, len(v.names)-1)
	})
}

// fileMark starts a name that is a file's path. No variable's name has a colon.
const fileMark = "file:"

// file returns a marker that stands for the content of a file.
func (v *variables) file(path string) string {
	prefix, _ := v.marker.LiteralPrefix()
	v.names = append(v.names, fileMark+path)
	return fmt.Sprintf("%s%dx", prefix, len(v.names)-1)
}

func (v *variables) usedIn(text string) bool { return len(v.names) > 0 && v.marker.MatchString(text) }

// replace replaces each marker with the result of format for its variable's name.
func (v *variables) replace(text string, format func(name string) string) string {
	if len(v.names) == 0 {
		return text
	}
	prefix, _ := v.marker.LiteralPrefix()
	return v.marker.ReplaceAllStringFunc(text, func(word string) string {
		if i, err := strconv.Atoi(word[len(prefix) : len(word)-1]); err == nil && i < len(v.names) {
			return format(v.names[i])
		}
		return word
	})
}

// asWritten restores the %{NAME} placeholders, for messages.
func (v *variables) asWritten(text string) string {
	return v.replace(text, func(name string) string { return "%{" + name + "}" })
}

// toHCL returns the HCL expression for text.
func (v *variables) toHCL(text string) string {
	if !v.usedIn(text) {
		return config.Quote(text)
	}
	call := func(name string) string {
		if path, isFile := strings.CutPrefix(name, fileMark); isFile {
			return "file(" + v.toHCL(path) + ")"
		}
		return "env(" + config.Quote(name) + ")"
	}
	if v.marker.FindString(text) == text {
		return v.replace(text, call)
	}
	// A "$" before an interpolation would escape it.
	words := v.marker.FindAllString(text, -1)
	var expression strings.Builder
	for i, literal := range v.marker.Split(text, -1) {
		kept := literal
		if i < len(words) {
			kept = strings.TrimRight(literal, "$")
		}
		quoted := config.Quote(kept)
		expression.WriteString(quoted[1 : len(quoted)-1])
		if kept != literal {
			expression.WriteString(`${"` + literal[len(kept):] + `"}`)
		}
		if i < len(words) {
			expression.WriteString("${" + v.replace(words[i], call) + "}")
		}
	}
	return `"` + expression.String() + `"`
}

func (v *variables) withStandIns(value schema.Value) schema.Value {
	if standIn, found := v.standIns[value.Text]; found {
		value.Text = standIn
	}
	value.Items = slices.Clone(value.Items)
	value.Fields = slices.Clone(value.Fields)
	for i := range value.Items {
		value.Items[i] = v.withStandIns(value.Items[i])
	}
	for i := range value.Fields {
		value.Fields[i].Value = v.withStandIns(value.Fields[i].Value)
	}
	return value
}
