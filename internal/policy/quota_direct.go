package policy

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// Descriptor says which of Envoy's rate-limit descriptors a quota is for.
type Descriptor struct {
	Domain string `json:"domain" authd:"required" level:"2"`
	// Entries are in order. Each is "key", which takes any value, or "key=value", where "*" matches any text.
	Entries []string `json:"entries" authd:"required" level:"2"`
}

// SplitEntry returns the key of a descriptor's entry, and its value or "".
func SplitEntry(entry string) (key, value string) {
	key, value, _ = strings.Cut(entry, "=")
	return key, value
}

// EntryVaries reports whether an entry matches more than one value.
func EntryVaries(entry string) bool {
	_, value := SplitEntry(entry)
	return value == "" || strings.Contains(value, "*")
}

// ComparePatterns orders two values with "*" as they are tried: the one with more literal text comes first.
func ComparePatterns(a, b string) int {
	literal := func(pattern string) int { return len(pattern) - strings.Count(pattern, "*") }
	return cmp.Or(cmp.Compare(literal(b), literal(a)), strings.Compare(a, b))
}

func (d *Descriptor) validate() error {
	const maxEntries = 32
	switch {
	case d == nil:
		return nil
	case d.Domain == "":
		return schema.Errorf("domain", "cannot be empty")
	case len(d.Entries) == 0 || len(d.Entries) > maxEntries:
		return schema.Errorf("entries", "must list between 1 and %d entries", maxEntries)
	}
	for i, entry := range d.Entries {
		if err := validateEntry(entry); err != nil {
			return schema.WithinItem("entries", i, err)
		}
	}
	return schema.Within("domain", validateText(d.Domain, maxNameSize))
}

func validateEntry(entry string) error {
	switch key, value := SplitEntry(entry); {
	case key == "":
		return errors.New(`an entry needs a key, as in "remote_address" or "path=/login"`)
	case key != strings.TrimSpace(key):
		return fmt.Errorf("the key %.80q starts or ends with white space", key)
	case value == "" && key != entry:
		return fmt.Errorf(`%.80q has no value; leave out the "=" to take any value`, entry)
	}
	return validateText(entry, maxPathSize)
}

// isDirect reports whether the quota covers no request, and is charged only by the calls that name it.
func (q *RateLimit) isDirect() bool { return q.Direct || q.Descriptor != nil }

// isBan reports whether the quota refuses every call that matches its descriptor.
func (q *RateLimit) isBan() bool { return q.Descriptor != nil && q.Rate == 0 }

func (q *RateLimit) validateDirect() error {
	const noMeaning = "this has no meaning with direct or a descriptor, since such a quota sees no request"
	switch {
	case !q.isDirect() && q.AllowDebt:
		return schema.Errorf("allow_debt", "needs direct = true or a descriptor")
	case !q.isDirect():
		return nil
	case q.Direct && q.Descriptor != nil:
		return schema.Errorf("direct", "give direct or a descriptor, not both")
	case q.Path != "":
		return schema.Errorf("path", noMeaning)
	case q.User != "":
		return schema.Errorf("user", noMeaning)
	case q.Role != "":
		return schema.Errorf("role", noMeaning)
	case len(q.Methods) > 0:
		return schema.Errorf("methods", noMeaning)
	case q.When != "":
		return schema.Errorf("when", noMeaning)
	case q.GroupBy != "" && q.GroupBy != "none":
		return schema.Errorf("group_by", `the call chooses the bucket; leave this out, or write "none" for one bucket`)
	case !q.Count.traits().MayBeNamed():
		return schema.Errorf("count", `must be "requests" with direct or a descriptor`)
	case q.Descriptor != nil && q.Cost != 0:
		return schema.Errorf("cost", "the cost of a descriptor is the call's hits_addend")
	case q.isBan() && (q.Burst != 0 || q.AllowDebt):
		return schema.Errorf("rate", "0 refuses every call, so it takes neither burst nor allow_debt")
	}
	return schema.Within("descriptor", q.Descriptor.validate())
}

// directGrouping stands in for group_by, so that a quota's buckets start afresh when their keys change meaning.
func (q *RateLimit) directGrouping() GroupBy {
	if q.Direct {
		return cmp.Or(q.GroupBy, "direct")
	}
	return cmp.Or(q.GroupBy, "descriptor")
}

// uniqueKeys refuses a second quota for the same descriptors, since neither would take precedence. d may be nil.
func (d *Descriptor) uniqueKeys() []uniqueKey {
	if d == nil {
		return nil
	}
	key := strings.Join(append([]string{"descriptor", d.Domain}, d.Entries...), "\x00")
	return []uniqueKey{{"descriptor", key, "the quota %q has the same descriptor; set stack = true to apply both"}}
}

func (q *RateLimit) defineDirect(d *quota.Definition) {
	d.Direct = true
	d.GroupBy = quota.ByGivenKey
	if q.GroupBy == "none" || (q.Descriptor != nil && !slices.ContainsFunc(q.Descriptor.Entries, EntryVaries)) {
		d.GroupBy = quota.ByNothing
	}
	if q.isBan() {
		// Every cost is above this burst. The rate only keeps the arithmetic of buckets finite.
		d.Primary = quota.Allowance{Rate: 1}
		d.Secondary = d.Primary
	}
	if q.Descriptor != nil {
		d.GroupName = q.Descriptor.secretKey()
	}
}

// secretKey returns the key of an entry whose values would put credentials into bucket keys, or "".
func (d *Descriptor) secretKey() string {
	for _, entry := range d.Entries {
		// Envoy calls a constant "generic_key".
		if key, _ := SplitEntry(entry); EntryVaries(entry) && key != "generic_key" && NamesCredential(key) {
			return key
		}
	}
	return ""
}
