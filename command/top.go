package command

import (
	"cmp"
	"flag"
	"fmt"
	"net/url"
	"strconv"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/observe/top"
)

func topCommand() command {
	return command{
		name:     "top",
		synopsis: "List the busiest callers of the whole cluster",
		details: "Counts every request and TCP connection that has ended, whether or not a quota\n" +
			"covers it. In a terminal the list refreshes until you press Ctrl-C.",
		example: "authd top -by=address -window=5m",
		remote:  true,
		setup: func(flags *flag.FlagSet) action {
			query := url.Values{}
			queryFlag(flags, query, "by", "Group requests by `user|namespace|address|route`. Default: user")
			queryFlag(flags, query, "window", "Count the last `1m|5m|1h`. Default: 1m")
			queryFlag(flags, query, "limit", "List at most `N` rows. Default: 100")
			once := flags.Bool("once", false, "Print the list once, even in a terminal")
			return func(in *invocation) error {
				if *once || !in.canRefresh() {
					return showTop(in, query, 0)
				}
				return in.refresh(func(frame *invocation, width int) error { return showTop(frame, query, width) })
			}
		},
	}
}

// showTop shortens names so that the counts fit in width columns, unless width is 0.
func showTop(in *invocation, query url.Values, width int) error {
	answer, err := in.client.Get(in.ctx, "sys/top", query)
	if err != nil {
		return err
	}
	found, err := client.Decode[api.Top](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error {
		in.printf("Requests in the last %s: %d%s", found.Window, found.Requests, countedNodes(found))
		if found.MaxError > 0 {
			in.printf("There are too many callers to count exactly. A row may lack up to %d requests.", found.MaxError)
		}
		if len(found.Rows) == 0 {
			return nil
		}
		in.printf("")
		return in.printTable(topTable(found, width))
	})
}

// countedNodes is empty for a scoped token, which is told of no member.
func countedNodes(found api.Top) string {
	if len(found.Nodes) == 0 {
		return ""
	}
	return fmt.Sprintf(", on %d of %d nodes", len(found.Nodes), len(found.Nodes)+len(found.Missing))
}

// topColumns holds each dimension's title, and what stands for its empty name.
var topColumns = map[top.Dimension]struct{ title, unnamed string }{
	top.ByUser:      {"User", "(anonymous)"},
	top.ByNamespace: {"Namespace", "(root)"},
	top.ByAddress:   {"Address", "(unknown)"},
	top.ByRoute:     {"Route", "(no route)"},
}

func topTable(found api.Top, width int) (header []string, rows [][]string) {
	const countsWidth, minNameWidth = 48, 24
	column := topColumns[found.By]
	header = []string{column.title, "Requests", "Refused", "Bytes", "Peak/s"}
	hasNamespace := found.By == top.ByUser || found.By == top.ByRoute
	if hasNamespace {
		header = append(header, "Namespace")
	}
	for _, row := range found.Rows {
		name := cmp.Or(row.Name, column.unnamed)
		if width > 0 {
			name = truncate(escape(name, ""), max(width-countsWidth, minNameWidth))
		}
		cells := []string{name}
		for _, count := range []uint64{row.Requests, row.Refused, row.Bytes, row.Peak} {
			cells = append(cells, strconv.FormatUint(count, 10))
		}
		if hasNamespace {
			cells = append(cells, cmp.Or(row.Namespace, topColumns[top.ByNamespace].unnamed))
		}
		rows = append(rows, cells)
	}
	return header, rows
}

// truncate cuts text to at most length characters, of which the last then shows the cut.
func truncate(text string, length int) string {
	characters := []rune(text)
	if len(characters) <= length {
		return text
	}
	return string(characters[:length-1]) + "…"
}
