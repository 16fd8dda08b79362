package policy

import (
	"cmp"
	"errors"
	"net/http"
	"regexp"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/schema"
)

const (
	// OldQuery is the placeholder that stands for the old arguments in a rule's query.
	OldQuery = "raw_query"
	// EveryArgument, in remove_query, stands for every name.
	EveryArgument = "*"

	maxMethodSize = 64
)

// queryText matches what may stand in a query with no escape.
var queryText = regexp.MustCompile(`^([\w.~!$&'()*+,;=:@/?\[\]-]|%[[:xdigit:]]{2})*$`)

func (r *Rule) validateRewrite() error {
	r.Method = strings.ToUpper(r.Method)
	switch {
	case r.Action != Rewrite:
		return nil
	case r.Path == "" && r.Method == "" && r.Query == "" && len(r.RemoveQuery) == 0:
		return schema.Errorf("path", `the action "rewrite" needs this field, or method, query or remove_query; remove_query = ["*"] empties the query`)
	case r.Method == http.MethodHead || r.Method == http.MethodConnect:
		return schema.Errorf("method", "cannot be %s, since the response would not fit the client's request", r.Method)
	case r.Method != "" && (len(r.Method) > maxMethodSize || !httpguts.ValidHeaderFieldName(r.Method)):
		return schema.Errorf("method", `%.80q is not a method, such as "POST"; it takes no placeholder`, r.Method)
	case strings.HasPrefix(r.Query, "?"):
		return schema.Errorf("query", `leave out the "?"`)
	}
	for i, name := range r.RemoveQuery {
		if err := validateArgumentName(name); err != nil {
			return schema.WithinItem("remove_query", i, err)
		}
	}
	return schema.Within("query", validateText(r.Query, maxPatternSize))
}

// compileQuery must run after compileText, which compiles the pattern.
func (c *CompiledRule) compileQuery(stage condition.Stage) (err error) {
	if c.Query == "" {
		return nil
	}
	c.NewQuery, err = condition.ParseTemplate(c.Query, stage)
	if err != nil {
		return err
	}
	c.use(c.NewQuery.Uses, "query")
	parts := c.NewQuery.Parts
	keepsOld := false
	for i, part := range parts {
		switch {
		case !part.IsPlaceholder() && !queryText.MatchString(part.Text):
			return errors.New(`write a space, "#", "%", quotes, braces and text outside ASCII as escapes, such as %20`)
		case !part.IsPlaceholder():
			err = cmp.Or(err, c.checkCaptures(part.Text))
		case part.Text != OldQuery:
		case keepsOld || !standsAlone(parts, i):
			return errors.New(`{{raw_query}} may stand once, with "&" between it and other arguments; for its text as a value, write {{string(raw_query)}}`)
		default:
			keepsOld = true
		}
	}
	return err
}

// standsAlone reports whether parts[i] has "&" or an end of the query on each side.
func standsAlone(parts []condition.Part, i int) bool {
	startsArgument := i == 0 || strings.HasSuffix(parts[i-1].Text, "&")
	endsArgument := i == len(parts)-1 || strings.HasPrefix(parts[i+1].Text, "&")
	return startsArgument && endsArgument
}
