package policy

import (
	"cmp"
	"net/url"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/schema"
)

// Some secrets are part of a text that is otherwise public: an argument in a URL, a value in a route's match, a
// string in a condition or a placeholder. Mask hides those, and Unmask puts them back into a write.
//
// Secrets with a type of their own, such as schema.Secret, are put back by State.Apply. These cannot be: a node of
// the first release would store the mask itself, and so would hold another policy than its peers.

// text is one string of an object that may hold a secret.
type text struct {
	value reflect.Value
	// path leads to the field through names and blocks' labels.
	path []string
	// mask returns a string for this place with its secrets hidden.
	mask func(string) string
	// read is set if the string is compared with this value of the request.
	read condition.Read
	// isTemplate says that the string may have placeholders, and givesCredential that it is sent as a credential.
	isTemplate, givesCredential bool
	// headers is set if the string is one of its values. The last item of path is then the key.
	headers RuleHeaders
}

func (t text) set(value string) {
	if t.headers != nil {
		t.headers[t.path[len(t.path)-1]] = value
	} else {
		t.value.SetString(value)
	}
}

// shown returns the string as a read shows it.
func (t text) shown() string {
	if sensitive, ok := t.value.Interface().(schema.Sensitive); ok {
		return t.mask(sensitive.Redacted())
	}
	return t.mask(t.value.String())
}

func (t text) hasSecret() bool { return t.mask(t.value.String()) != t.value.String() }

// probe stands in for a mask, to find out whether its place is one that gets masked.
const probe = "__probe__"

// holdsMask reports whether the string has schema.Keep in a place that mask hides.
func (t text) holdsMask() bool {
	probed := strings.ReplaceAll(t.value.String(), schema.Keep, probe)
	return probed != t.value.String() && strings.Count(t.mask(probed), probe) < strings.Count(probed, probe)
}

func (t text) identity() string { return strings.Join(t.path, "\x00") + "\x00" + t.shown() }

// texts returns the strings of object that may hold a secret.
func (s *Secrecy) texts(object Object) (texts []text) {
	walkFields(reflect.ValueOf(object), nil, func(field reflect.Value, path []string) {
		name := path[len(path)-1]
		switch {
		case field.Type() == reflect.TypeFor[Conditions]():
			texts = append(texts, s.matchedValues(field.Interface().(Conditions), path)...)
		case field.Type() == reflect.TypeFor[RuleHeaders]():
			texts = append(texts, s.headerTemplates(field.Interface().(RuleHeaders), path)...)
		case field.Kind() != reflect.String:
		case field.Type() == reflect.TypeFor[URL]() || (name == "path" && slices.Contains(path, "health_check")):
			texts = append(texts, text{value: field, path: slices.Clone(path), mask: s.MaskArguments})
		case name == "when":
			texts = append(texts, text{value: field, path: slices.Clone(path), mask: s.maskCondition})
		case name == "query" && isTemplateField(object, path):
			texts = append(texts, s.queryTemplate(field, slices.Clone(path)))
		case isTemplateField(object, path):
			texts = append(texts, s.template(field, slices.Clone(path), false))
		}
	})
	return texts
}

// walkFields visits each field that is set and is not a block. It visits a list of URLs item by item.
func walkFields(v reflect.Value, path []string, visit func(field reflect.Value, path []string)) {
	switch {
	case v.IsZero():
	case v.Kind() == reflect.Pointer:
		walkFields(v.Elem(), path, visit)
	case v.Kind() == reflect.Struct:
		for _, spec := range schema.Specs(v.Type()) {
			if spec.Label && len(path) > 0 {
				path = append(path, spec.Of(v).String())
			} else {
				walkFields(spec.Of(v), append(path, spec.Name), visit)
			}
		}
	case v.Kind() == reflect.Slice && v.Type().Elem() != reflect.TypeFor[string]():
		for i := range v.Len() {
			walkFields(v.Index(i), path, visit)
		}
	default:
		visit(v, path)
	}
}

func (s *Secrecy) matchedValues(conditions Conditions, path []string) (texts []text) {
	part := inHeaders
	if strings.HasSuffix(path[len(path)-1], "query") {
		part = inQuery
	}
	for name, values := range conditions {
		read := readOf(part, name)
		for i := 0; i < len(values) && s.isCredential(read); i++ {
			texts = append(texts, text{value: reflect.ValueOf(values).Index(i), path: append(slices.Clone(path), name), mask: maskValue, read: read})
		}
	}
	return texts
}

// noSecret matches what only asks whether a credential is there, or which scheme it has.
var noSecret = regexp.MustCompile(`^(?i)~?\^?(bearer|basic|token|negotiate|ntlm|digest)? ?(\.[*+])?$`)

func maskValue(value string) string {
	if noSecret.MatchString(value) {
		return value
	}
	return schema.Keep
}

var queryArgument = regexp.MustCompile(`[?&][^?&=]+=[^&"]+`)

// MaskArguments hides the values of the query arguments in text that carry credentials.
func (s *Secrecy) MaskArguments(text string) string {
	return queryArgument.ReplaceAllStringFunc(text, func(argument string) string {
		name, value, _ := strings.Cut(argument[1:], "=")
		decoded, _ := url.QueryUnescape(name)
		if s.isCredential(readOf(inQuery, cmp.Or(decoded, name))) {
			return strings.TrimSuffix(argument, value) + schema.Keep
		}
		return argument
	})
}

// maskCondition hides the strings that a condition compares with a credential.
func (s *Secrecy) maskCondition(when string) string { return s.maskExpression(when, false) }

// maskExpression is maskCondition for any expression. givesCredential says that its result is sent as a credential.
func (s *Secrecy) maskExpression(expression string, givesCredential bool) string {
	var secrets []condition.Literal
	for _, term := range condition.Terms(expression) {
		secrets = append(secrets, s.secretLiterals(term, givesCredential)...)
	}
	// Replacing from the end leaves the positions of the others as they are.
	slices.SortFunc(secrets, func(a, b condition.Literal) int { return b.From - a.From })
	runes := []rune(expression)
	for _, literal := range slices.Compact(secrets) {
		runes = slices.Replace(runes, literal.From, literal.To, []rune("'"+schema.Keep+"'")...)
	}
	return string(runes)
}

func (s *Secrecy) secretLiterals(term condition.Term, givesCredential bool) (secrets []condition.Literal) {
	readsCredential := slices.ContainsFunc(term.Reads, s.isCredential)
	readsQuery := slices.Contains(term.Reads, condition.Read{Part: inQuery})
	for _, literal := range term.Literals {
		asQuery := "?" + literal.Value
		inArgument := readsQuery && (s.MaskArguments(asQuery) != asQuery || literal.Value == probe)
		if inArgument || ((readsCredential || givesCredential) && !noSecret.MatchString(literal.Value)) {
			secrets = append(secrets, literal)
		}
	}
	return secrets
}

// Mask returns object, or a copy in which schema.Keep hides the secrets inside its texts.
func (s *Secrecy) Mask(object Object) Object {
	if !slices.ContainsFunc(s.texts(object), text.hasSecret) {
		return object
	}
	masked, err := clone(object)
	if err != nil {
		return object.Kind().Info().New() // a stored object always clones
	}
	for _, t := range s.texts(masked) {
		t.set(t.mask(t.value.String()))
	}
	return masked
}

// Unmask returns change with the stored secret in place of each mask that Mask or MaskEntries made. What surrounds a
// mask must be unchanged, so that a kept secret cannot be sent to another host. A change that keeps a secret
// conflicts with any other write of its object.
func (s *Secrecy) Unmask(change Change) (Change, *Error) {
	if change.Object == nil || (!hasMaskedEntries(change.Object) && !slices.ContainsFunc(s.texts(change.Object), text.holdsMask)) {
		return change, nil
	}
	const noneStored = `%s means "keep the stored value", but none is stored here with the same text around it`
	old := s.state.Record(change.Ref)
	object, err := clone(change.Object)
	if old == nil || err != nil {
		return change, rejected(change.Ref, nil, noneStored, schema.Keep)
	}
	keepEntries(object, old.Object)
	held := map[string][]string{}
	for _, t := range s.texts(old.Object) {
		held[t.identity()] = append(held[t.identity()], t.value.String())
	}
	for _, t := range s.texts(object) {
		if !t.holdsMask() {
			continue
		}
		identity := t.identity()
		if len(held[identity]) == 0 || t.shown() != t.value.String() {
			return change, rejected(change.Ref, t.path, noneStored, schema.Keep)
		}
		t.set(held[identity][0])
		held[identity] = held[identity][1:]
	}
	change.Object = object
	if change.Expect == nil {
		change = change.IfUnchanged(old)
	}
	return change, nil
}

// UnmaskAll replaces each of changes by what Unmask returns.
func (s *Secrecy) UnmaskAll(changes []Change) (err *Error) {
	for i := 0; i < len(changes) && err == nil; i++ {
		changes[i], err = s.Unmask(changes[i])
	}
	return err
}
