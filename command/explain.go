package command

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"strings"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/schema"
)

func explainCommand() command {
	return command{
		name:      "quota explain",
		arguments: "[METHOD] URL",
		synopsis:  "Show which route and quotas would apply to a request, and why",
		details:   "URL is a path or a full URL. METHOD defaults to GET. The node decides as it would\nfor a real request, but forwards nothing and charges no quota.",
		example:   "authd quota explain -user alice GET /api/x",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			var roles, headers, claims repeatedFlag
			user := flags.String("user", "", "The caller: a user's `NAME`, or provider:name. Default: anonymous")
			host := flags.String("host", "", "The request's `HOST`")
			address := flags.String("ip", "", "The client's `ADDRESS`. Default: 127.0.0.1")
			listener := flags.String("listener", "", "The `NAME` of the listener, for conditions. On a decision listener, some quotas do not apply")
			model := flags.String("model", "", "The `MODEL` that a call to an LLM API names")
			flags.Var(&claims, "claim", "A claim of the caller, as `NAME:VALUE`. May be repeated")
			flags.Var(&roles, "role", "A `ROLE` in place of the caller's own. May be repeated")
			flags.Var(&headers, "header", "A request header, as `NAME:VALUE`. May be repeated")
			return func(in *invocation) error {
				body := record("user", *user, "host", *host, "address", *address, "listener", *listener).With("roles", listOf(roles))
				if *model != "" {
					// A node of the first release would refuse the field.
					body = body.With("model", schema.String(*model))
				}
				return explain(in, body, headers, claims)
			}
		},
	}
}

func listOf(texts []string) schema.Value {
	list := schema.Value{Kind: schema.List}
	for _, text := range texts {
		list.Items = append(list.Items, schema.String(text))
	}
	return list
}

// byName collects the values of a flag that is written NAME:VALUE.
func byName(flag string, pairs []string) (schema.Value, error) {
	all := record()
	for _, pair := range pairs {
		name, value, found := strings.Cut(pair, ":")
		if !found {
			return all, fmt.Errorf("%s must look like NAME:VALUE", flag)
		}
		values, _ := all.Get(name)
		all = all.With(name, schema.Value{Kind: schema.List, Items: append(values.Items, schema.String(strings.TrimSpace(value)))})
	}
	return all, nil
}

func explain(in *invocation, body schema.Value, headers, claims []string) error {
	switch {
	case len(in.args) == 2:
		body = body.With("method", schema.String(strings.ToUpper(in.args[0])))
	case !strings.Contains(in.args[0], "/"):
		return errors.New("URL is missing")
	}
	byHeader, headersErr := byName("-header", headers)
	byClaim, claimsErr := byName("-claim", claims)
	if err := cmp.Or(headersErr, claimsErr); err != nil {
		return err
	}
	body = body.With("headers", byHeader).With("claims", byClaim)
	answer, err := in.client.Put(in.ctx, "sys/quotas/explain", body.With("path", schema.String(in.args[len(in.args)-1])))
	if err != nil {
		return err
	}
	found, err := client.Decode[api.Explanation](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error { return in.printExplanation(found) })
}

func (in *invocation) printExplanation(found api.Explanation) error {
	route := cmp.Or(found.Route, "none")
	if found.RouteOwner != "" {
		route += fmt.Sprintf(" (of the user %s)", found.RouteOwner)
	}
	in.printf("Path:       %s", escape(found.Path, ""))
	in.printf("Route:      %s", route)
	in.printf("Namespace:  %s", cmp.Or(found.Namespace, "root"))
	if found.Status != 0 {
		in.printf("Refused:    %d %s", found.Status, escape(found.Refusal, ""))
	}
	if found.Rule != "" {
		in.printf("By rule:    %s", found.Rule)
	}
	if found.RewrittenBy != "" {
		in.printf("Rewritten:  %s", strings.TrimSpace(escape(found.RewrittenTo, "")+" by the rule "+found.RewrittenBy))
	}
	in.printf("")
	if len(found.Quotas) == 0 {
		in.printf("No quota covers this request.")
		return nil
	}
	var rows [][]string
	for _, q := range found.Quotas {
		rows = append(rows, []string{q.Name, q.Type, yesNo(q.Applies), q.Key, q.Reason})
	}
	return in.printTable([]string{"Quota", "Type", "Applies", "Key", "Why"}, rows)
}
