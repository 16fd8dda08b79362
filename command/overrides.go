package command

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const overrideKeyHelp = "NAME is the quota's. KEY is the bucket's, as \"quota usage\" prints it."

func overrideCommands() []command {
	quotas := slices.DeleteFunc(quotaFamily(), func(info policy.KindInfo) bool { return !policy.TakesOverrides(info.Kind) })
	return []command{
		{
			name:      "quota override write",
			arguments: "NAME KEY [FIELD=VALUE...]",
			synopsis:  "Give one bucket of a quota a limit of its own",
			details:   overrideKeyHelp + " The bucket\nkeeps what it has used. Give rate, burst, max_concurrent or unlimited=true, and\noptionally ttl or expires_at.",
			example:   "authd quota override write monthly acme rate=25000",
			remote:    true,
			setup:     quotas.typed(writeOverride),
		},
		{
			name:      "quota override read",
			arguments: "NAME KEY",
			synopsis:  "Show one override",
			details:   overrideKeyHelp,
			example:   "authd quota override read monthly acme",
			remote:    true,
			setup:     quotas.typed(readOverride),
		},
		{
			name:      "quota override list",
			arguments: "NAME",
			synopsis:  "List the overrides of a quota",
			details:   "As with Vault, the exit code is 2 if the list is empty.",
			example:   "authd quota override list monthly",
			remote:    true,
			setup: func(flags *flag.FlagSet) action {
				detailed := flags.Bool("detailed", false, "Also show the limits. With -format=json, show each override under its key")
				return quotas.typed(func(in *invocation, f family) error { return listOverrides(in, f, *detailed) })(flags)
			},
		},
		{
			name:      "quota override delete",
			arguments: "NAME KEY",
			synopsis:  "Return one bucket to its quota's limit",
			details:   overrideKeyHelp + " The bucket\nkeeps what it has used.",
			example:   "authd quota override delete monthly acme",
			remote:    true,
			setup:     quotas.typed(deleteOverride),
		},
	}
}

// overridesPath returns the API's path of the overrides of the quota that the first argument names. The quota
// must be the only one of that name in f.
func (f family) overridesPath(in *invocation) (string, error) {
	var paths []string
	for i := range f {
		t, found, err := f[i : i+1].locate(in)
		if err != nil {
			return "", err
		}
		if found {
			paths = append(paths, t.path+"/overrides")
		}
	}
	switch len(paths) {
	case 0:
		return "", serverError{fmt.Errorf("the %s quota %q does not exist", strings.Join(f.types(), " or "), in.args[0])}
	case 1:
		return paths[0], nil
	default:
		return "", fmt.Errorf("a rate limit and a concurrency quota are both called %q; give -type", in.args[0])
	}
}

// overridePath returns the API's path of the override that the first two arguments name.
func (f family) overridePath(in *invocation) (string, error) {
	if in.args[1] == "" {
		return "", errors.New("KEY cannot be empty")
	}
	path, err := f.overridesPath(in)
	return path + "/" + in.args[1], err
}

// forOverride narrows f to the type of quota that the fields of an override are for, if they tell.
func (f family) forOverride(body schema.Value) (family, error) {
	if given, _ := body.Get("type"); given.Text != "" {
		chosen, err := f.ofType(given.Text)
		return chosen, schema.Within("type", err)
	}
	limit := body.Without("unlimited").Without("quota").Without("key")
	fitting := slices.DeleteFunc(slices.Clone(f), func(info policy.KindInfo) bool { return countUnknownFields(info, limit) > 0 })
	if len(fitting) == 1 {
		return fitting, nil
	}
	return f, nil
}

func writeOverride(in *invocation, f family) error {
	if len(in.args) == 2 {
		return errors.New("the limit is missing: after NAME and KEY, give rate=N, burst=N, max_concurrent=N or unlimited=true")
	}
	body, err := in.parseFields(in.args[2:], family{policy.KindQuotaOverride.Info()})
	if err != nil {
		return err
	}
	fitting, err := f.forOverride(body)
	if err != nil {
		return err
	}
	path, err := fitting.overridePath(in)
	if err != nil && len(fitting) < len(f) {
		// If the quota is of the other type, the server says which fields that takes.
		path, err = f.overridePath(in)
	}
	if err != nil {
		return err
	}
	if _, err := in.client.Put(in.ctx, path, body); err != nil {
		return err
	}
	// The key is left out, since it may be a credential.
	return in.succeed("Override written under: %s", withoutKey(in, path))
}

func withoutKey(in *invocation, path string) string { return strings.TrimSuffix(path, "/"+in.args[1]) }

func readOverride(in *invocation, f family) error {
	path, err := f.overridePath(in)
	if err != nil {
		return err
	}
	answer, err := in.client.Get(in.ctx, path, nil)
	if err != nil {
		return describeNotFound(err, path)
	}
	return in.showFields(answer)
}

func deleteOverride(in *invocation, f family) error {
	path, err := f.overridePath(in)
	if err != nil {
		return err
	}
	_, readErr := in.client.Get(in.ctx, path, nil)
	if _, err := in.client.Do(in.ctx, client.Request{Method: http.MethodDelete, Path: path}); err != nil {
		return err
	}
	if client.IsMissing(readErr) {
		in.warn("that bucket has no override, so nothing was deleted")
	}
	return in.succeed("Override deleted (if it existed) under: %s", withoutKey(in, path))
}

func listOverrides(in *invocation, f family, detailed bool) error {
	path, err := f.overridesPath(in)
	if err != nil {
		return err
	}
	header := []string{"Keys"}
	query := url.Values{}
	if detailed {
		header = append(header, "Limit", "Expires")
		query.Set("detailed", "true")
	}
	found, err := fetchList[schema.Value](in, path, query)
	if err != nil {
		return err
	}
	var rows [][]string
	overrides := schema.Value{Kind: schema.Record}
	for _, key := range found.Keys {
		expires, _ := found.Info[key].Get("expires_at")
		rows = append(rows, []string{key, describeOverride(found.Info[key]), cmp.Or(expires.Text, "never")}[:len(header)])
		overrides.Fields = append(overrides.Fields, schema.Field{Name: key, Value: found.Info[key]})
	}
	if detailed && len(rows) > 0 && in.shared.format == "json" && in.shared.field == "" {
		return in.printJSON(overrides)
	}
	return in.showList("overrides", header, rows)
}

func describeOverride(override schema.Value) string {
	var fields []string
	for _, name := range []string{"rate", "burst", "max_concurrent", "unlimited"} {
		if value, given := override.Get(name); given && value.Text != "false" {
			fields = append(fields, name+"="+value.Text)
		}
	}
	return strings.Join(fields, " ")
}
