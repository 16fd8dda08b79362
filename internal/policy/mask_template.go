package policy

import (
	"reflect"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
)

// isTemplateField reports whether the string at path is a condition.Template of a rule or an error page.
func isTemplateField(object Object, path []string) bool {
	hasTemplates := object.Kind() == KindRule || slices.Contains(path, "rules") || slices.Contains(path, "error_pages")
	return hasTemplates && slices.Contains([]string{"body", "location", "path", "query"}, path[len(path)-1])
}

// template returns a text whose secrets are in its placeholders.
func (s *Secrecy) template(value reflect.Value, path []string, givesCredential bool) text {
	mask := func(template string) string {
		return condition.MapPlaceholders(template, func(source string) string { return s.maskExpression(source, givesCredential) })
	}
	return text{value: value, path: path, mask: mask, isTemplate: true, givesCredential: givesCredential}
}

// queryTemplate is template for a rule's query, which may also spell a credential out, as a URL may.
func (s *Secrecy) queryTemplate(value reflect.Value, path []string) text {
	t := s.template(value, path, false)
	maskPlaceholders := t.mask
	t.mask = func(query string) string {
		arguments := strings.Split(maskPlaceholders(query), "&")
		for i, argument := range arguments {
			if !strings.ContainsAny(argument, "{} ") {
				arguments[i] = s.MaskArguments("?" + argument)[1:]
			}
		}
		return strings.Join(arguments, "&")
	}
	return t
}

func (s *Secrecy) headerTemplates(headers RuleHeaders, path []string) (texts []text) {
	for name, value := range headers {
		t := s.template(reflect.ValueOf(value), append(slices.Clone(path), name), s.isCredential(readOf(inHeaders, name)))
		t.headers = headers
		texts = append(texts, t)
	}
	return texts
}

func (s *Secrecy) scanTemplate(t text) {
	condition.MapPlaceholders(t.value.String(), func(source string) string {
		s.scanExpression(source, t.givesCredential)
		return source
	})
}
