package api

import (
	"cmp"
	"math"
	"slices"
	"strconv"

	"github.com/authd-proxy/authd/internal/policy"
)

// pageQuery is the query arguments that every LIST takes.
type pageQuery struct {
	After  string `json:"after"`
	Limit  string `json:"limit"`
	Search string `json:"search"`
}

// page sorts keys, and returns those that the call asks for. As in OpenBao, "after" need not
// be a key, and a "limit" of zero or less means all.
func (c *call) page(keys []string) ([]string, error) {
	after, limit, err := c.pageBounds()
	if err != nil {
		return nil, err
	}
	slices.Sort(keys)
	start, found := slices.BinarySearch(keys, after)
	if found {
		start++
	}
	keys = keys[start:]
	return keys[:min(limit, len(keys))], nil
}

// pageBounds returns the key after which the page starts, and the most keys that it may have.
func (c *call) pageBounds() (after string, limit int, err error) {
	arguments := c.request.URL.Query()
	text := cmp.Or(arguments.Get("limit"), "0")
	limit, err = strconv.Atoi(text)
	if err != nil {
		return "", 0, invalidf("limit: %.80q is not a whole number", text)
	}
	if limit <= 0 {
		limit = math.MaxInt
	}
	return arguments.Get("after"), limit, nil
}

// pageRecords returns, by name, the objects of each kind that could be on the page that the call asks for.
func (k collection) pageRecords(c *call, state *policy.State) (map[string]*policy.Record, error) {
	after, limit, err := c.pageBounds()
	if err != nil {
		return nil, err
	}
	search := c.search()
	records := map[string]*policy.Record{}
	for _, info := range k {
		count := 0
		for record := range state.Records(info.Kind) {
			if count == limit {
				break
			}
			if name := record.Object.ObjectName(); name > after && search.findsObject(record.Object) && c.sees(record.Object) {
				records[name] = record
				count++
			}
		}
	}
	return records, nil
}

// listing is the data of a LIST.
type listing[T any] struct {
	Keys []string     `json:"keys"`
	Info map[string]T `json:"key_info,omitempty"`
}

// listPage answers with the page of keys that the call asks for. describe, which may be nil,
// gives the key_info. It runs only for the keys of that page.
func listPage[T any](c *call, keys []string, describe func(key string) T) (*reply, error) {
	search := c.search()
	return listFound(c, slices.DeleteFunc(keys, func(key string) bool { return !search.finds(key) }), describe)
}

// listFound is listPage for a handler that has applied the call's search itself, to more than the keys.
func listFound[T any](c *call, keys []string, describe func(key string) T) (*reply, error) {
	keys, err := c.page(keys)
	if err != nil {
		return nil, err
	}
	if len(keys) == 0 {
		return nil, errNotFound
	}
	list := listing[T]{Keys: keys}
	if describe != nil {
		list.Info = make(map[string]T, len(keys))
		for _, key := range keys {
			list.Info[key] = describe(key)
		}
	}
	return data(c, list)
}
