package api

import (
	"bytes"
	"io"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/agext/levenshtein"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const dryRunArgument = "dry_run"

// dryRunMode says what a route that is not a read does with ?dry_run=true.
type dryRunMode int

const (
	// dryRunUndeclared is the zero value. It acts as dryRunRefused, and a test fails for a write that has it.
	dryRunUndeclared dryRunMode = iota
	// dryRunRefused routes have an effect outside the policy, which cannot be tried out.
	dryRunRefused
	// dryRunPreviewed routes change nothing but the policy, and only through call.write, which commits
	// nothing in a dry run. The difference then replaces the handler's answer.
	dryRunPreviewed
	// dryRunByHandler routes have a handler that heeds call.dryRun, and gives its own answer.
	dryRunByHandler
	// dryRunHarmless routes change nothing in any case. They use PUT only to take a body.
	dryRunHarmless
)

func (r *route) takesDryRun() bool { return r.dryRun == dryRunPreviewed || r.dryRun == dryRunByHandler }

// preview is what the write of a dry run would have done.
type preview struct {
	before, after *policy.State
	changed       []policy.Ref
}

// readDryRun sets c.dryRun. Whatever looks like a failed attempt to ask for a dry run is refused,
// since to ignore it would make a change that the caller did not want.
func (c *call) readDryRun() (err error) {
	if !c.route.changes() {
		return nil
	}
	c.dryRun, err = parseDryRun(c.request.URL.RawQuery)
	if err != nil {
		return err
	}
	if c.dryRun && !c.route.takesDryRun() {
		return invalidf("%s: this call cannot be tried out, so nothing was done", dryRunArgument)
	}
	if !c.dryRun && c.ignoredBodyAsksForDryRun() {
		return invalidf("%s: this call takes no body, so nothing was done; for a dry run, put ?%[1]s=true in the URL", dryRunArgument)
	}
	return nil
}

// parseDryRun splits the query itself, because url.ParseQuery drops the arguments that it cannot decode.
func parseDryRun(rawQuery string) (dryRun bool, _ error) {
	given := false
	for _, argument := range strings.FieldsFunc(rawQuery, func(r rune) bool { return r == '&' || r == ';' || r == '?' }) {
		name, value, _ := strings.Cut(argument, "=")
		name = unescaped(name)
		if name != dryRunArgument && resemblesDryRun(name) {
			return false, invalidf("unknown query argument %.80q, so nothing was done; did you mean %q?", name, dryRunArgument)
		}
		if name != dryRunArgument {
			continue
		}
		set, err := strconv.ParseBool(unescaped(value))
		switch {
		case value == "":
			set = true
		case err != nil:
			return false, invalidf("%s: %.80q is not true or false, so nothing was done", dryRunArgument, unescaped(value))
		}
		if given && set != dryRun {
			return false, invalidf("%s: it is given as both true and false, so nothing was done", dryRunArgument)
		}
		given = true
		dryRun = set
	}
	return dryRun, nil
}

// unescaped returns text as it is if it cannot be decoded.
func unescaped(text string) string {
	if decoded, err := url.QueryUnescape(text); err == nil {
		return decoded
	}
	return text
}

// lettersOf returns the letters of text, in lower case.
func lettersOf(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsLetter(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, text)
}

func resemblesDryRun(name string) bool {
	const word, maxTypos = "dryrun", 2
	letters := lettersOf(name)
	if letters == "dry" || strings.Contains(letters, word) {
		return true
	}
	return len(letters) <= len(word)+maxTypos && levenshtein.Distance(letters, word, nil) <= maxTypos
}

// ignoredBodyAsksForDryRun looks into the body of a call whose handler reads none, such as a DELETE.
// Any other handler refuses dry_run as an unknown field.
func (c *call) ignoredBodyAsksForDryRun() bool {
	if len(c.route.body) > 0 || c.route.takesFile || c.request.ContentLength == 0 {
		return false
	}
	rest := c.request.Body
	start, err := io.ReadAll(io.LimitReader(rest, smallTransfer))
	c.request.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(start), rest), rest}
	if err == nil && len(start) < smallTransfer {
		// Left in place, the deadline would cancel a slow handler's context.
		c.setReadDeadline(time.Time{})
	}
	body, err := parseBody(start, c.request.Header.Get("Content-Type"))
	if err != nil {
		return resemblesDryRun(string(start))
	}
	return slices.ContainsFunc(body.Fields, func(f schema.Field) bool { return resemblesDryRun(f.Name) })
}

// tryOut stands in for Cluster.Write in a dry run.
func (c *call) tryOut(state *policy.State, command policy.Command) (policy.Result, error) {
	rejection, err := c.server.config.Cluster.CheckFeatureLevel(c.ctx, command)
	if rejection != nil || err != nil {
		return policy.Result{Err: rejection}, err
	}
	// The leases that have expired would go in any case, so they are no part of the difference.
	before, _ := state.Apply(policy.Command{Now: command.Now})
	after, result := before.Apply(command)
	c.preview = &preview{before, after, result.Changed}
	return result, nil
}

// handle runs the route's handler. In a dry run it discards the handler's answer,
// which may hold a key or a token that was never issued.
func (c *call) handle() (*reply, error) {
	answer, err := c.route.handle(c)
	if err != nil || c.preview == nil || c.route.dryRun == dryRunByHandler {
		return answer, err
	}
	return data(c, dryRunResult{DryRun: true, Changes: c.describePreview()})
}

// dryRunResult is the data of a dry run.
type dryRunResult struct {
	DryRun  bool                `json:"dry_run"`
	Changes []config.Difference `json:"changes"`
}

func (c *call) describePreview() []config.Difference {
	p := c.preview
	differ := config.Differ{Secrecy: policy.SecrecyOfChange(p.before, p.after), HideSecretChanges: !c.isRoot()}
	changes := []config.Difference{}
	for _, ref := range p.changed {
		switch ref.Kind {
		case policy.KindIdempotencyKey:
		case policy.KindKey:
			changes = append(changes, p.describeLease(ref))
		case policy.KindAdminToken:
			if old := policy.Get[*policy.AdminToken](p.before, ref.Name); old == nil || c.seesToken(p.before, old) {
				changes = append(changes, p.describeLease(ref))
			}
		default:
			if difference, differs := differ.Compare(c.visibleForm(storedObject(p.before, ref)), c.visibleForm(storedObject(p.after, ref))); differs {
				changes = append(changes, c.hideDifference(difference))
			}
		}
	}
	return changes
}

// describeLease gives no HCL, since no file can hold a key or an admin token.
func (p *preview) describeLease(ref policy.Ref) config.Difference {
	switch {
	case p.before.Record(ref) == nil:
		// It has no name, because the real call would choose another.
		return config.Difference{Action: config.Create, Ref: policy.Ref{Kind: ref.Kind}}
	case p.after.Record(ref) == nil:
		return config.Difference{Action: config.Delete, Ref: ref}
	default:
		return config.Difference{Action: config.Update, Ref: ref}
	}
}
