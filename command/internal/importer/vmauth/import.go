// Package vmauth converts a config file of VictoriaMetrics' vmauth into authd's policy.
package vmauth

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/unicode/norm"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// Result is a converted file.
type Result struct {
	HCL []byte
	// Notes say where the policy does not behave quite as the file did, or needs a node setting. HCL repeats them as comments.
	Notes []string
}

// converter builds the policy of one file. It continues after an error, so that one run reports many.
type converter struct {
	*reader
	flags section

	backends, others []config.Block
	// backendNames maps a backend's settings, printed as HCL, to its name, so that equal backends are shared.
	backendNames map[string]string
	taken        map[policy.Kind]names
}

// Import converts text, which is UTF-8 and is called name in messages. Its
// error names the line of each thing that is wrong or cannot be carried over.
func Import(name string, text []byte, flags *Flags) (Result, error) {
	c := &converter{reader: newReader(name), flags: section{fields: flags.values}, backendNames: map[string]string{}, taken: map[policy.Kind]names{}}
	// HCL composes accents in any case. Doing so first makes names that look alike compare as equal.
	root := c.parse(norm.NFC.String(string(text)))
	if root != nil && root.Kind == yaml.SequenceNode {
		c.note(root, "this list is taken for the value of users")
		c.convertFile(section{root, map[string]*yaml.Node{"users": root}})
	} else if len(c.errs) == 0 {
		c.convertFile(c.section(root, "users", "unauthorized_user", "ip_filters"))
	}
	blocks := slices.Concat(c.backends, c.others)
	if len(c.errs) == 0 {
		c.check(blocks)
	}
	if len(c.errs) > 0 {
		const maxShown = 10
		faults := c.describe(c.errs)
		if len(faults) > maxShown {
			faults = append(faults[:maxShown], fmt.Sprintf("and %d more", len(faults)-maxShown))
		}
		return Result{}, errors.New(strings.Join(faults, "\n"))
	}
	result := Result{HCL: []byte("# Policy converted from vmauth. Add node settings, such as a listener, in another file.\n"), Notes: c.describe(c.notes)}
	for _, note := range result.Notes {
		result.HCL = fmt.Appendf(result.HCL, "# %s\n", strings.Join(strings.Fields(note), " "))
	}
	result.HCL = slices.Concat(result.HCL, []byte("\n"), config.PrintBlocks(blocks, c.variables.toHCL))
	return result, nil
}

func (c *converter) convertFile(file section) {
	users := c.items(file.get("users"))
	anonymous := c.section(file.get("unauthorized_user"), callerKeys...)
	for i, n := range users {
		user := c.section(n, slices.Concat(credentialKeys, callerKeys)...)
		c.noteAccessLog(user)
		if user.get("jwt") != nil {
			c.convertJWTUser(user, priorityGap*(len(c.items(anonymous.get("url_map")))+1))
		} else {
			c.convertUser(i+1, user)
		}
	}
	if anonymous.node != nil {
		c.noteAccessLog(anonymous)
		c.convertAnonymous(anonymous)
	}

	settings := file.record()
	settings.set("credential_headers", c.texts(c.flags.get(authHeaderKey), ""))
	if len(users) > 0 || anonymous.node != nil {
		settings.set("missing_route_status", number(400))
	} else {
		settings.set("missing_route_status", number(401))
		c.notes = append(c.notes, diagnostic{1, "the file has neither users nor unauthorized_user, so every request is refused"})
	}
	if c.boolean(c.flags.get(removeForwardedKey)).Text == "true" {
		settings.set("forwarded_for", schema.String(string(policy.ForwardReplace)))
	} else {
		settings.set("forwarded_for", schema.String(string(policy.ForwardAppend)))
	}
	settings.set("ip_filter", c.ipFilter(file))
	// The global setting covers an anonymous request that matches no route.
	settings.set("dump_request_on_errors", c.boolean(anonymous.get("dump_request_on_errors")))
	settings.set("anonymous_metric_labels", c.metricLabels(anonymous))
	c.add(policy.KindProxyConfig, settings)
}

func (c *converter) add(kind policy.Kind, r record) {
	name, _ := r.Get("name")
	block := config.Block{Ref: policy.Ref{Kind: kind, Name: name.Text}, Value: r.Value}
	if kind == policy.KindBackend {
		c.backends = append(c.backends, block)
	} else {
		c.others = append(c.others, block)
	}
}

// check puts the blocks through authd's own validation, so that what is printed is sure to load.
func (c *converter) check(blocks []config.Block) {
	var objects []policy.Object
	sealer := policy.NewCheckingSealer()
	for _, block := range blocks {
		object, err := policy.Decode(block.Ref.Kind, c.variables.withStandIns(block.Value))
		if err != nil {
			fault := schema.AsError(err)
			c.failIn(block, fault.Path, fault.Message)
			continue
		}
		sealer.Seal(object)
		objects = append(objects, object)
	}
	if len(c.errs) > 0 {
		return
	}
	if fault := policy.Check(objects); fault != nil {
		i := slices.IndexFunc(blocks, func(b config.Block) bool { return b.Ref == fault.Ref })
		c.failIn(blocks[max(i, 0)], fault.Field, fault.Message)
	}
}

func (c *converter) failIn(block config.Block, path []string, message string) {
	line := 0
	if at := block.Value.Locate(path); at != nil {
		line = at.Start.Line
	}
	c.errs = append(c.errs, diagnostic{line, fmt.Sprintf("as %s: %v", block.Ref, &schema.Error{Path: path, Message: message})})
}

// names hands out names that are valid, and differ from each other.
type names map[string]int

var nonWord = regexp.MustCompile(`[^\p{L}\p{M}\p{N}_]+`)

// claim reserves and returns a unique name. It is wanted, with invalid characters replaced and a number
// appended if need be, or fallback if nothing valid remains.
func (n names) claim(wanted, fallback string) string {
	const maxLength = 64
	if runes := []rune(wanted); policy.ValidateName(wanted) != nil || len(runes) > maxLength {
		wanted = strings.Trim(nonWord.ReplaceAllString(string(runes[:min(len(runes), maxLength/2)]), "-"), "-")
	}
	if policy.ValidateName(wanted) != nil {
		wanted = fallback
	}
	name := wanted
	for n[name] > 0 {
		n[wanted]++
		name = fmt.Sprintf("%s-%d", wanted, n[wanted])
	}
	n[name]++
	return name
}

func (c *converter) namesOf(kind policy.Kind) names {
	if c.taken[kind] == nil {
		c.taken[kind] = names{}
	}
	return c.taken[kind]
}
