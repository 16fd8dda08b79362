package command

import (
	"net/url"
	"strings"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

func listCommand(f family) command {
	c := f.command("list", "List every %s", "", "")
	c.details = "As with Vault, the exit code is 2 if the list is empty."
	c.setup = f.typed(list)
	return c
}

func list(in *invocation, f family) error {
	header := []string{"Keys"}
	if len(f) > 1 {
		header = append(header, "Type")
	}
	var rows [][]string
	for _, info := range f {
		names, err := in.listKind(info)
		if err != nil {
			return err
		}
		for _, name := range names {
			rows = append(rows, []string{name, info.Type}[:len(header)])
		}
	}
	path := f[0].Path
	if len(f) > 1 {
		path, _, _ = strings.Cut(path, "/")
	}
	return in.showList("sys/"+path, header, rows)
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

func (in *invocation) listKind(info policy.KindInfo) (names []string, err error) {
	query := url.Values{}
	if info.Nested {
		query.Set("recursive", "true")
	}
	found, err := fetchList[struct{ Type string }](in, "sys/"+info.Path, query)
	for _, name := range found.Keys {
		// Where kinds share a path, the listing says which each name is.
		if shared := found.Info[name].Type; shared == "" || shared == info.Type {
			names = append(names, name)
		}
	}
	return names, err
}

// showList prints rows, whose first cells are the names. As with Vault, the JSON
// output is a list of the names only, and no rows is an error.
func (in *invocation) showList(path string, header []string, rows [][]string) error {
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
	return notFoundError(path)
}
