package command

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// column is one column of a detailed list.
type column struct {
	title string
	cell  func(object schema.Value) string
}

// detailColumns has the main fields of each HCL block. A block that it lacks is listed by name alone.
var detailColumns = map[string][]column{
	"namespace": {{"Metadata", fieldText("custom_metadata")}},
	"quota": {
		{"Limit", describeLimit}, {"Path", fieldText("path")}, {"Role", fieldText("role")}, {"User", fieldText("user")},
		{"Group by", fieldText("group_by")}, {"Consistency", fieldText("consistency")}, {"Options", describeQuotaOptions},
	},
	"user":    {{"Namespace", fieldText("namespace")}, {"Roles", fieldText("roles")}, {"Credentials", fieldsSet("password_hash", "passwordless", "tokens", "header_values", "mtls")}},
	"route":   {{"Namespace", fieldText("namespace")}, {"Hosts", fieldText("match.hosts")}, {"Path", fieldText("match.path_prefix", "match.paths")}, {"Backend", fieldText("backend", "url")}},
	"backend": {{"URLs", fieldText("urls")}, {"Servers", fieldText("servers")}, {"Balance", fieldText("balance")}, {"Health check", fieldText("health_check.path")}},
	"auth":    {{"Namespace", fieldText("namespace")}, {"Source", fieldText("issuer", "url", "introspection_url", "jwks_url", "sources")}},
	"rule":    {{"Action", fieldText("action")}, {"Priority", fieldText("priority")}, {"When", fieldText("when")}},
	"list":    {{"Match", fieldText("match")}, {"Entries", countEntries}},
	"map":     {{"Match", fieldText("match")}, {"Entries", countEntries}},
}

// fieldText shows the first of the named fields that is set. A list of blocks shows their names.
func fieldText(names ...string) func(schema.Value) string {
	return func(object schema.Value) string {
		for _, name := range names {
			value := object
			for step := range strings.SplitSeq(name, ".") {
				value, _ = value.Get(step)
			}
			var parts []string
			for _, item := range value.Items {
				label, _ := item.Get("name")
				parts = append(parts, cmp.Or(item.Text, label.Text))
			}
			for _, f := range value.Fields {
				parts = append(parts, f.Name+"="+f.Value.Text)
			}
			if text := cmp.Or(value.Text, strings.Join(parts, ",")); text != "" {
				return text
			}
		}
		return ""
	}
}

// fieldsSet shows which of the named fields are set.
func fieldsSet(names ...string) func(schema.Value) string {
	return func(object schema.Value) string {
		var set []string
		for _, name := range names {
			if text := fieldText(name)(object); text != "" && text != "false" {
				set = append(set, strings.TrimSuffix(name, "_hash"))
			}
		}
		return strings.Join(set, ",")
	}
}

func countEntries(object schema.Value) string {
	entries, _ := object.Get("entries")
	if strings.HasPrefix(fieldText("entries")(object), schema.Keep) {
		return "hidden"
	}
	return strconv.Itoa(len(entries.Items) + len(entries.Fields))
}

// describeLimit reads as "100 per 1m", "10MiB per day" or "8 at once".
func describeLimit(quota schema.Value) string {
	text := func(name string) string { return fieldText(name)(quota) }
	switch {
	case text("max_concurrent") != "":
		return text("max_concurrent") + " at once"
	case text("max_leases") != "":
		return text("max_leases") + " keys"
	}
	amount := func(number string) string {
		var size schema.Size
		if strings.HasSuffix(text("count"), "bytes") && size.Parse(number) == nil {
			return size.Format(schema.ForFile).Text
		}
		return number
	}
	limit := amount(text("rate"))
	if text("count") != "requests" {
		limit += " " + text("count")
	}
	limit += " per " + cmp.Or(text("period"), readableDuration(text("interval")))
	if text("burst") != text("rate") {
		limit += ", burst " + amount(text("burst"))
	}
	return limit
}

func describeQuotaOptions(quota schema.Value) string {
	options := fieldsSet("shadow", "stack", "when", "methods")(quota)
	if block := fieldText("block_interval")(quota); block != "" && block != "0" {
		options = strings.TrimPrefix(options+",blocks "+readableDuration(block), ",")
	}
	if deadline := fieldText("expires_at")(quota); deadline != "" {
		options = strings.TrimPrefix(options+",expires "+deadline, ",")
	}
	return options
}

func readableDuration(seconds string) string {
	var duration schema.Duration
	if duration.Parse(seconds) != nil {
		return seconds + "s"
	}
	return duration.String()
}
