package api

import (
	"slices"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// showObject answers a read. With ?defaults=false it leaves out the fields that are not set, so that
// an editor can tell a default from a value that happens to equal it.
func (c *call) showObject(state *policy.State, record *policy.Record) (*reply, error) {
	defaults, err := c.flag("defaults")
	if err != nil {
		return nil, err
	}
	shown := present(state, record)
	if !defaults && c.request.URL.Query().Has("defaults") {
		// stored holds secrets, so only the names of its fields are used.
		stored := schema.Encode(record.Object, schema.ForFile)
		shown.Fields = slices.DeleteFunc(shown.Fields, func(field schema.Field) bool {
			_, isSet := stored.Get(field.Name)
			return !isSet && field.Name != "type"
		})
	}
	return data(c, shown)
}
