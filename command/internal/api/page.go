package api

import (
	"slices"
	"strconv"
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
	arguments := c.request.URL.Query()
	slices.Sort(keys)
	start, found := slices.BinarySearch(keys, arguments.Get("after"))
	if found {
		start++
	}
	keys = keys[start:]
	text := arguments.Get("limit")
	if text == "" {
		return keys, nil
	}
	limit, err := strconv.Atoi(text)
	if err != nil {
		return nil, invalidf("limit: %.80q is not a whole number", text)
	}
	if limit > 0 && limit < len(keys) {
		keys = keys[:limit]
	}
	return keys, nil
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
