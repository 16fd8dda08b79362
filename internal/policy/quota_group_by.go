package policy

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/keypart"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// GroupBy is the spelling of a quota.Grouping: one part of a request, or several with commas between them.
type GroupBy string

// groupings holds the parts that the first release had. Alone, each keeps the Grouping that checkpoints know it by.
var groupings = map[keypart.Kind]quota.Grouping{
	keypart.Address:           quota.ByAddress,
	keypart.Nothing:           quota.ByNothing,
	keypart.EntityThenAddress: quota.ByEntityThenAddress,
	keypart.EntityThenNothing: quota.ByEntityThenNothing,
	keypart.Namespace:         quota.ByNamespace,
	keypart.Header:            quota.ByHeader,
	keypart.Claim:             quota.ByClaim,
}

// Parse implements schema.Parser.
func (g *GroupBy) Parse(text string) error {
	*g = ""
	if strings.TrimSpace(text) == "" {
		return nil
	}
	parts, err := parseParts(text)
	if err == nil {
		*g = spellParts(parts)
	}
	return err
}

// ParseList implements schema.ListParser.
func (g *GroupBy) ParseList(items []string) error {
	return g.Parse(strings.Join(items, keypart.Separator))
}

func parseParts(text string) ([]keypart.Part, error) {
	var parts []keypart.Part
	for piece := range strings.SplitSeq(text, keypart.Separator) {
		part, err := parsePart(piece)
		if err != nil && len(parts) > 0 && parts[0].Kind == keypart.Claim {
			// The first release let a claim's name hold commas.
			part, err = parsePart(text)
			return []keypart.Part{part}, err
		}
		if err != nil {
			return nil, err
		}
		if slices.Contains(parts, part) {
			return nil, fmt.Errorf("%.80q is given twice", strings.TrimSpace(piece))
		}
		parts = append(parts, part)
	}
	switch {
	case len(parts) > keypart.MaxParts:
		return nil, fmt.Errorf("at most %d parts can be combined, and this has %d", keypart.MaxParts, len(parts))
	case len(parts) > 1 && slices.ContainsFunc(parts, func(p keypart.Part) bool { return p.Kind == keypart.Nothing }):
		return nil, fmt.Errorf("%q cannot be combined with another part", keypart.Nothing)
	}
	return parts, nil
}

func parsePart(text string) (keypart.Part, error) {
	word, name, hasName := strings.Cut(text, ":")
	name = strings.TrimSpace(name)
	at := slices.IndexFunc(keypart.Kinds, func(t keypart.Traits) bool { return strings.EqualFold(string(t.Kind), strings.TrimSpace(word)) })
	if at < 0 {
		return keypart.Part{}, unknownPart(text)
	}
	part := keypart.Part{Traits: keypart.Kinds[at]}
	switch {
	case part.Example != "" && !isValidPartName(part.Kind, name):
		return part, fmt.Errorf(`%.80q needs a valid name, as in "%s:%s"`, text, part.Kind, part.Example)
	case part.Kind == keypart.Header:
		part.Name = http.CanonicalHeaderKey(name)
	case part.Example != "":
		part.Name = name
	case hasName && part.Kind == keypart.Namespace:
		depth, err := strconv.Atoi(name)
		if err != nil || depth < 1 || depth > maxNamespaceDepth {
			return part, fmt.Errorf(`%.80q needs a number of levels from 1 to %d, as in "namespace:1"`, text, maxNamespaceDepth)
		}
		part.Depth = depth
	case hasName:
		return part, unknownPart(text)
	}
	return part, nil
}

func isValidPartName(kind keypart.Kind, name string) bool {
	if kind == keypart.Header || kind == keypart.Cookie {
		return httpguts.ValidHeaderFieldName(name)
	}
	return name != "" && validateText(name, maxNameSize) == nil
}

func unknownPart(text string) error {
	var choices []string
	for _, t := range keypart.Kinds {
		switch {
		case t.Example != "":
			choices = append(choices, string(t.Kind)+":NAME")
		case t.Kind == keypart.Namespace:
			choices = append(choices, string(t.Kind), string(t.Kind)+":N")
		default:
			choices = append(choices, string(t.Kind))
		}
	}
	text = strings.TrimSpace(text)
	return fmt.Errorf("%.80q is not one of %s%s", text, strings.Join(choices, ", "), schema.Suggest(text, choices))
}

func spellParts(parts []keypart.Part) GroupBy {
	words := make([]string, len(parts))
	for i, part := range parts {
		words[i] = string(part.Kind)
		if part.Name != "" {
			words[i] += ":" + part.Name
		} else if part.Depth > 0 {
			words[i] += ":" + strconv.Itoa(part.Depth)
		}
	}
	return GroupBy(strings.Join(words, keypart.Separator))
}

// parts returns nil for an empty value, and for one that this release does not know.
func (g GroupBy) parts() []keypart.Part {
	parts, _ := parseParts(string(g))
	return parts
}

// firstReleaseGrouping returns the Grouping of parts, if the first release had one for them.
func firstReleaseGrouping(parts []keypart.Part) (quota.Grouping, bool) {
	if len(parts) != 1 || parts[0].Depth > 0 {
		return quota.ByParts, false
	}
	grouping, found := groupings[parts[0].Kind]
	return grouping, found
}

func (g GroupBy) define(d *quota.Definition) {
	parts := g.parts()
	if grouping, found := firstReleaseGrouping(parts); found {
		d.GroupBy = grouping
		d.GroupName = parts[0].Name
		return
	}
	d.GroupBy = quota.ByParts
	d.KeyParts = parts
}

// FeatureNeed implements feature.Leveled.
func (g GroupBy) FeatureNeed() feature.Need {
	parts := g.parts()
	if parts == nil {
		return feature.ValueNeed(string(g), feature.Unknown)
	}
	level := feature.First
	if _, found := firstReleaseGrouping(parts); !found {
		level = 2
	}
	for _, part := range parts {
		level = max(level, part.Level)
	}
	return feature.ValueNeed(string(g), level)
}

// byEntity reports whether the quota tells anonymous callers' buckets from the others.
func (g GroupBy) byEntity() bool {
	kind := keypart.Kind(g)
	return kind == keypart.EntityThenAddress || kind == keypart.EntityThenNothing
}

// placeOfPart is where the parts that a client can fill with a credential are, as conditions spell it.
var placeOfPart = map[keypart.Kind]string{keypart.Header: inHeaders, keypart.Query: inQuery, keypart.Cookie: inCookies}

// hashes reports whether the values of a part are known to be credentials, which usage must not show.
// State.Apply goes by it, so its answers can change only with a feature level.
func (s *Secrecy) hashes(part keypart.Part) bool {
	place := placeOfPart[part.Kind]
	return part.Secret || (place != "" && s.isCredential(readOf(place, part.Name)))
}

// hashesKeys reports whether the bucket keys of a quota hold only hashes.
func (s *Secrecy) hashesKeys(q quotaObject) bool {
	if limit, ok := q.(*RateLimit); ok && limit.Descriptor != nil && q.grouping() != "none" {
		return limit.Descriptor.secretKey() != ""
	}
	return slices.ContainsFunc(q.grouping().parts(), s.hashes)
}

// checkGrouping reports why only root may group by g: usage would show a value that can be a credential.
func (s *Secrecy) checkGrouping(g GroupBy) error {
	for _, part := range g.parts() {
		read := readOf(placeOfPart[part.Kind], part.Name)
		// A value that is known to be a credential is hashed before it becomes a bucket key.
		showsValue := read.Part != "" && s.mayBeCredential(read) && !NamesSecret(part.Name) && !s.sources[read]
		if showsValue || (part.Kind == keypart.Claim && NamesSecret(part.Name)) {
			return schema.Errorf("group_by", "only a root token may group by %q, which can hold a credential", part.Name)
		}
	}
	return nil
}

// markSecrets sets SecretKeys, and Secret in each of the KeyParts of a definition that is not in use yet.
func (s *State) markSecrets(d *quota.Definition) {
	d.SecretKeys = s.groupsBySecret(d)
	for i := 0; d.SecretKeys && i < len(d.KeyParts); i++ {
		d.KeyParts[i].Secret = NewSecrecy(s).hashes(d.KeyParts[i])
	}
}

// groupsBySecret reports whether the quota's keys would be credentials, which usage must not show.
func (s *State) groupsBySecret(d *quota.Definition) bool {
	if d.GroupBy == quota.ByGivenKey {
		return d.GroupName != ""
	}
	if d.GroupBy == quota.ByParts {
		return slices.ContainsFunc(d.KeyParts, func(part keypart.Part) bool {
			// Whether a named part is secret follows from s, and not from the state that d was made in.
			part.Secret = part.Secret && part.Name == ""
			return NewSecrecy(s).hashes(part)
		})
	}
	return d.GroupBy == quota.ByHeader && NewSecrecy(s).isCredential(readOf(inHeaders, d.GroupName))
}

func (a *Accounting) ipv6Prefix() uint8 { return cmp.Or(a.IPv6Prefix, defaultIPv6Prefix) }
