package command

import (
	"flag"
	"fmt"
	"net/url"
	"slices"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

func listCommand(f family) command {
	c := f.command("list", "List every %s", "", "")
	c.details = "As with Vault, the exit code is 2 if the list is empty."
	c.setup = func(flags *flag.FlagSet) action {
		detailed := flags.Bool("detailed", false, "Also show the main fields. With -format=json, show each object under its name")
		return f.typed(func(in *invocation, f family) error { return list(in, f, *detailed) })(flags)
	}
	return c
}

func list(in *invocation, f family, detailed bool) error {
	header := []string{"Keys"}
	if len(f) > 1 {
		header = append(header, "Type")
	}
	width := len(header)
	var columns []column
	if detailed {
		columns = detailColumns[f[0].Block]
	}
	for _, c := range columns {
		header = append(header, c.title)
	}
	var rows [][]string
	objects := schema.Value{Kind: schema.Record}
	for _, info := range f {
		found, err := in.listKind(info, detailed)
		if err != nil {
			return err
		}
		for _, name := range found.Keys {
			row := []string{name, info.Type}[:width]
			for _, c := range columns {
				row = append(row, c.cell(found.Info[name]))
			}
			rows = append(rows, row)
			objects.Fields = append(objects.Fields, schema.Field{Name: name, Value: found.Info[name]})
		}
	}
	if detailed && len(rows) > 0 && in.shared.format == "json" && in.shared.field == "" {
		return in.printJSON(objects)
	}
	return in.showList(f.sample().noun+"s", header, rows)
}

// listing is the data of a LIST.
type listing[T any] struct {
	Keys []string     `json:"keys"`
	Info map[string]T `json:"key_info"`
}

// fetchList makes a LIST call. The API answers an empty list with 404, for which it returns an empty listing.
func fetchList[T any](in *invocation, path string, query url.Values) (listing[T], error) {
	query.Set("list", "true")
	answer, err := in.client.Get(in.ctx, path, query)
	if client.IsMissing(err) {
		return listing[T]{}, nil
	}
	if err != nil {
		return listing[T]{}, err
	}
	return client.Decode[listing[T]](answer)
}

func (in *invocation) listKind(info policy.KindInfo, detailed bool) (listing[schema.Value], error) {
	query := url.Values{}
	if info.Nested {
		query.Set("recursive", "true")
	}
	if detailed {
		query.Set("detailed", "true")
	}
	found, err := fetchList[schema.Value](in, "sys/"+info.Path, query)
	found.Keys = slices.DeleteFunc(found.Keys, func(name string) bool {
		// Where kinds share a path, the listing says which each name is.
		shared, _ := found.Info[name].Get("type")
		return shared.Text != "" && shared.Text != info.Type
	})
	return found, err
}

// showList prints rows, whose first cells are the names. As with Vault, the JSON
// output is a list of the names only, and no rows is an error.
func (in *invocation) showList(plural string, header []string, rows [][]string) error {
	names := schema.Value{Kind: schema.List}
	for _, row := range rows {
		names.Items = append(names.Items, schema.String(row[0]))
	}
	answer := &client.Answer{Body: names, Data: schema.Value{}.With("keys", names)}
	if len(rows) > 0 {
		return in.show(answer, func() error { return in.printTable(header, rows) })
	}
	if in.shared.format == "json" {
		in.printf("[]")
	}
	return serverError{fmt.Errorf("there are no %s", plural)}
}
