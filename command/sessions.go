package command

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/schema"
)

func sessionCommands() []command {
	return []command{
		{
			name:     "session list",
			synopsis: "List the requests, tunnels and TCP connections in flight on every node",
			details:  "The oldest comes first. A session must match every flag that is given.",
			example:  "authd session list -user=alice",
			remote:   true,
			setup: func(flags *flag.FlagSet) action {
				filter := sessionFlags(flags)
				queryFlag(flags, filter, "limit", "List at most `N` sessions. Default: 100")
				return func(in *invocation) error { return listSessions(in, filter) }
			},
		},
		{
			name:      "session end",
			arguments: "[ID]",
			synopsis:  "End one session, or all that match, on every node",
			details:   "\"authd session list\" with the same flags shows what would end. The clients may\nconnect again.",
			example:   "authd session end -backend=api -server=10.0.1.1:9000",
			remote:    true,
			setup: func(flags *flag.FlagSet) action {
				filter := sessionFlags(flags)
				all := flags.Bool("all", false, "End every session of the cluster")
				return func(in *invocation) error { return endSessions(in, filter, *all) }
			},
		},
	}
}

// sessionFlags returns the API's fields, as the flags set them. The flag for address is -client, since -address names the node.
func sessionFlags(flags *flag.FlagSet) url.Values {
	filter := url.Values{}
	declare := func(name, field, help string) {
		flags.Func(name, help, func(value string) error {
			if value == "" || filter.Has(field) {
				return errors.New("give the flag once, with a value that is not empty")
			}
			filter.Set(field, value)
			return nil
		})
	}
	declare("user", "user", "Only the sessions of the user `NAME`, or of PROVIDER:NAME")
	declare("route", "route", "Only those on the route or TCP listener `NAME`, or on USER/ROUTE")
	declare("backend", "backend", "Only those on the backend `NAME`")
	declare("server", "server", "Only those on the `SERVER` with this name, address or URL")
	declare("client", "address", "Only those from the IP address `ADDRESS`")
	return filter
}

func listSessions(in *invocation, filter url.Values) error {
	answer, err := in.client.Get(in.ctx, "sys/sessions", filter)
	if err != nil {
		return err
	}
	found, err := client.Decode[api.Sessions](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error {
		in.printf("Sessions in flight: %d", found.Total)
		if len(found.Sessions) == 0 {
			return nil
		}
		if len(found.Sessions) < found.Total {
			in.printf("These are the oldest %d. Raise -limit to see more.", len(found.Sessions))
		}
		var rows [][]string
		for _, s := range found.Sessions {
			age := max(time.Since(s.Start), 0).Round(time.Second)
			rows = append(rows, []string{
				s.ID, s.NodeID, string(s.Kind), age.String(), s.Address, cmp.Or(s.User, "(anonymous)"), s.Route,
				cmp.Or(s.Server, "(waiting)"), strings.TrimSpace(s.Method + " " + s.Path),
			})
		}
		in.printf("")
		return in.printTable([]string{"ID", "Node", "Kind", "Age", "Client", "User", "Route", "Server", "Request"}, rows)
	})
}

func endSessions(in *invocation, filter url.Values, all bool) error {
	if len(in.args) > 0 {
		filter.Set("id", in.args[0])
	}
	if all == (len(filter) > 0) {
		return errors.New("give either -all, or an ID or flags that select sessions")
	}
	body := schema.Value{Kind: schema.Record}
	for _, field := range slices.Sorted(maps.Keys(filter)) {
		body = body.With(field, schema.String(filter.Get(field)))
	}
	if all {
		body = record("all", "true")
	}
	answer, err := in.client.Put(in.ctx, "sys/sessions/end", body)
	if err != nil {
		return err
	}
	result, err := client.Decode[api.EndedSessions](answer)
	if err != nil {
		return err
	}
	err = in.show(answer, func() error {
		in.printf("Sessions ended: %d", result.Ended)
		return nil
	})
	switch {
	case err != nil || (filter.Has("id") && result.Ended > 0):
		return err
	case len(result.Missing) > 0:
		return serverError{errors.New("not every node answered, so some sessions may still be open")}
	case filter.Has("id"):
		return serverError{fmt.Errorf("no session in flight has the ID %.80q", filter.Get("id"))}
	}
	return nil
}
