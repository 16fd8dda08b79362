package proxy

import (
	"net/url"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/policy"
)

// queryEdit is one rule's change to the backend's query, with its placeholders filled in. It is applied
// once the client's credentials have left the query, so that a rule may set an argument of the same name.
type queryEdit struct {
	// before and after are the rule's own arguments, on each side of the old ones.
	before, after string
	// keepsOld says that the old arguments stay, except those in dropped.
	keepsOld bool
	// dropped names the arguments that the rule removes or sets.
	dropped []string
}

// oldQueryMark stands for the old arguments in an expanded query. All other text there is escaped.
const oldQueryMark = "\x00"

func (d *decision) rewriteQuery(rule *policy.CompiledRule, groups []string, in *condition.Input) error {
	if rule.NewQuery == nil && len(rule.RemoveQuery) == 0 {
		return nil
	}
	query, err := expandQuery(rule.NewQuery, groups, in)
	if err != nil {
		return err
	}
	edit := queryEdit{dropped: slices.Clone(rule.RemoveQuery)}
	edit.before, edit.after, edit.keepsOld = strings.Cut(query, oldQueryMark)
	edit.keepsOld = edit.keepsOld && !slices.Contains(rule.RemoveQuery, policy.EveryArgument)
	for argument := range strings.FieldsFuncSeq(edit.before+edit.after, func(r rune) bool { return r == '&' }) {
		edit.dropped = append(edit.dropped, argumentName(argument))
	}
	d.rules.queryEdits = append(d.rules.queryEdits, edit)
	return nil
}

// expandQuery escapes each placeholder and group, so that a client cannot add an argument through one.
func expandQuery(query *condition.Template, groups []string, in *condition.Input) (string, error) {
	if query == nil {
		return oldQueryMark, nil
	}
	escaped := make([]string, len(groups))
	for i, group := range groups {
		if decoded, err := url.PathUnescape(group); err == nil {
			group = decoded
		}
		escaped[i] = url.QueryEscape(group)
	}
	return expandTarget(query, escaped, in, func(part condition.Part, text string) (string, error) {
		if part.Text == policy.OldQuery {
			return oldQueryMark, nil
		}
		return url.QueryEscape(text), nil
	})
}

// editQuery returns query with the rules' changes. It may be called on nil.
func (s *ruleState) editQuery(query string) string {
	if s == nil {
		return query
	}
	for i := range s.queryEdits {
		query = s.queryEdits[i].apply(query)
	}
	return query
}

func (e *queryEdit) apply(old string) string {
	arguments := strings.Split(e.before, "&")
	if e.keepsOld {
		arguments = append(arguments, slices.DeleteFunc(strings.Split(old, "&"), e.drops)...)
	}
	arguments = append(arguments, strings.Split(e.after, "&")...)
	return strings.Join(slices.DeleteFunc(arguments, func(argument string) bool { return argument == "" }), "&")
}

// drops reports whether some server would read one of the dropped names in argument. Some
// split at ";" as well as at "&", some ignore letter case, and some take "a[]" for "a".
func (e *queryEdit) drops(argument string) bool {
	for part := range strings.SplitSeq(argument, ";") {
		name := argumentName(part)
		stem, _, _ := strings.Cut(name, "[")
		if slices.ContainsFunc(e.dropped, func(dropped string) bool { return strings.EqualFold(dropped, name) || strings.EqualFold(dropped, stem) }) {
			return true
		}
	}
	return false
}

// argumentName returns the decoded name of "name=value". A name with a malformed escape is returned as it is.
func argumentName(argument string) string {
	name, _, _ := strings.Cut(argument, "=")
	if decoded, err := url.QueryUnescape(name); err == nil {
		return decoded
	}
	return name
}
