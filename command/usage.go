package command

import (
	"flag"
	"fmt"
	"net/url"
	"strconv"
	"time"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/schema"
)

const keyHelp = "Only the bucket with this `KEY`: an address, a name or a value, as \"quota usage\" prints it"

func usageCommand() command {
	return command{
		name:      "quota usage",
		arguments: "NAME",
		synopsis:  "Show a quota's blocked, most refused and busiest buckets",
		details:   "Each bucket has a key, such as a client's address. Refused counts the last hour\nand, for a shadow quota, the requests that it would have refused. A bucket that\nhas refilled completely is listed only if it was refused in that hour, or is busy.",
		example:   "authd quota usage api -key=203.0.113.7",
		remote:    true,
		setup: func(flags *flag.FlagSet) action {
			query := url.Values{}
			queryFlag(flags, query, "key", keyHelp)
			queryFlag(flags, query, "limit", "List at most `N` buckets. Default: 20, or 1000 with -after or -period")
			queryFlag(flags, query, "period", periodHelp)
			queryFlag(flags, query, "after", "List the buckets by key, from this `CURSOR` on. An empty one starts at the first")
			return quotaFamily().typed(func(in *invocation, f family) error { return usage(in, f, query) })(flags)
		},
	}
}

// queryFlag declares a flag that adds to query whenever it is given, even if empty.
func queryFlag(flags *flag.FlagSet, query url.Values, name, help string) {
	flags.Func(name, help, func(value string) error {
		query.Add(name, value)
		return nil
	})
}

func usage(in *invocation, f family, query url.Values) error {
	t, err := f.existing(in)
	if err != nil {
		return err
	}
	answer, err := in.client.Get(in.ctx, t.path+"/usage", query)
	if err != nil {
		return describeNotFound(err, t.path)
	}
	found, err := client.Decode[api.Usage](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error {
		in.printf("Keys tracked: %d, blocked: %d", found.Tracked, found.Blocked)
		if found.Period != "" {
			in.printf("Period: %s", found.Period)
		}
		defer sayIfCut(in, found)
		var rows [][]string
		for _, k := range found.Keys {
			remaining, limit := formatLimit(k)
			row := []string{k.Key, remaining, limit, formatSeconds(k.Reset), formatSeconds(k.BlockedFor), strconv.FormatUint(k.Refused, 10)}
			if k.Queued != nil {
				row = append(row, strconv.FormatInt(*k.Queued, 10))
			}
			if found.Period != "" {
				row = append(row, formatAmount(k.Used))
			}
			rows = append(rows, row)
		}
		if rows == nil {
			return nil
		}
		in.printf("")
		// New columns go last, because scripts pick columns by their position.
		header := []string{"Key", "Remaining", "Limit", "Full in", "Blocked for", "Refused"}
		if found.Keys[0].Queued != nil {
			header = append(header, "Queued")
		}
		if found.Period != "" {
			header = append(header, "Used")
		}
		return in.printTable(header, rows)
	})
}

// formatLimit returns the cells for what a bucket has left and for its limit.
func formatLimit(k api.KeyUsage) (remaining, limit string) {
	remaining = formatAmount(k.Remaining)
	limit = formatAmount(k.Limit)
	switch {
	case k.Override == nil:
		return remaining, limit
	case k.Override.Unlimited:
		return "unlimited", fmt.Sprintf("unlimited (override; %s used)", formatAmount(k.Used))
	default:
		return remaining, limit + " (override)"
	}
}

func formatAmount(amount float64) string { return strconv.FormatFloat(amount, 'f', -1, 64) }

func sayIfCut(in *invocation, found api.Usage) {
	switch {
	case found.Next != "":
		in.printf("\nThe list is cut. For more, add -after=%s", found.Next)
	case found.Truncated:
		in.printf("\nThe list is cut: it has %d of %d keys.", len(found.Keys), found.Tracked)
	}
}

// formatSeconds formats a duration for a table. It returns "" for zero.
func formatSeconds(seconds float64) string {
	d := time.Duration(seconds * float64(time.Second)).Round(time.Millisecond)
	switch {
	case d <= 0:
		return ""
	case d > 10*time.Second:
		d = d.Round(time.Second)
	}
	return schema.Duration(d).String()
}
