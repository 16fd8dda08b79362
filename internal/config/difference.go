package config

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/aymanbagabas/go-udiff"

	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// Action is what a change does to an object.
type Action string

// The actions.
const (
	Create Action = "create"
	Update Action = "update"
	Delete Action = "delete"
)

// Difference is what a change does to one object. It holds no secret, and no hash of one.
type Difference struct {
	Action Action `json:"action"`
	policy.Ref
	// Before and After are HCL, or empty if there is no object. Of a long list or
	// map that is updated, they hold only the entries that differ.
	Before string `json:"before"`
	After  string `json:"after"`
	// Diff is the block with "- " before each removed line, "+ " before each added one and "  " before the others.
	Diff string `json:"diff"`
}

// Differ makes Differences. It is for one goroutine.
type Differ struct {
	// Secrecy says what to mask. Take it from policy.SecrecyOfChange.
	Secrecy *policy.Secrecy
	// HideSecretChanges makes the result the same whatever the secrets are, so
	// that it cannot confirm a guess at one.
	HideSecretChanges bool
}

// Between returns the difference of the object that ref names in two states.
func (d Differ) Between(before, after *policy.State, ref policy.Ref) (_ Difference, differs bool) {
	return d.Compare(objectIn(before, ref), objectIn(after, ref))
}

func objectIn(state *policy.State, ref policy.Ref) policy.Object {
	if record := state.Record(ref); record != nil {
		return record.Object
	}
	return nil
}

// Compare returns the difference of two sealed versions of one object, either of which may be nil.
// A secret is printed as schema.Keep, with a comment if it changes. differs is false if there is
// nothing to show, which with HideSecretChanges is also so when only secrets change.
func (d Differ) Compare(before, after policy.Object) (_ Difference, differs bool) {
	if before == after {
		return Difference{}, false
	}
	before, after, omitted := policy.ShortenEntries(before, after)
	if result := d.compare(before, after, omitted); result.Diff != "" {
		return result, true
	}
	return Difference{}, false
}

// Revised returns the difference that a revision made to one object.
func (d Differ) Revised(revised policy.RevisedObject) (Difference, error) {
	before, after, err := revised.Objects()
	if err != nil {
		return Difference{Action: ActionOf(revised), Ref: revised.Ref}, err
	}
	return d.compare(before, after, revised.Omitted), nil
}

// ActionOf returns what a revision did to one object.
func ActionOf(revised policy.RevisedObject) Action {
	switch {
	case revised.Before == nil:
		return Create
	case revised.After == nil:
		return Delete
	default:
		return Update
	}
}

// compare takes the number of entries that both objects have been shortened by.
func (d Differ) compare(before, after policy.Object, omitted int) Difference {
	pace.Yield()
	result := Difference{Action: Update, Ref: policy.RefOf(cmp.Or(after, before))}
	switch {
	case before == nil:
		result.Action = Create
	case after == nil:
		result.Action = Delete
	case d.Secrecy.HoldsSecrets(result.Ref):
		// The count would tell how many entries of a guess are right.
		omitted = 0
	}
	old := d.mask(before)
	changed := d.mask(after)
	if result.Action == Update && !d.HideSecretChanges {
		markChangedSecrets(old, changed)
	}
	result.Before = old.print(omitted)
	result.After = changed.print(omitted)
	result.Diff = DiffLines(result.Before, result.After)
	return result
}

// maskedObject is an object, and the value that may be shown of it.
type maskedObject struct {
	object policy.Object
	shown  schema.Value
}

// mask returns nil for nil.
func (d Differ) mask(object policy.Object) *maskedObject {
	if object == nil {
		return nil
	}
	return &maskedObject{object, schema.Encode(d.Secrecy.MaskEntries(d.Secrecy.Mask(object)), schema.ForFile)}
}

func (m *maskedObject) print(omittedEntries int) string {
	if m == nil {
		return ""
	}
	text := string(PrintBlocks([]Block{{Ref: policy.RefOf(m.object), Value: m.shown}}, Quote))
	if omittedEntries > 0 {
		text += fmt.Sprintf("# entries that do not change, and are left out: %d\n", omittedEntries)
	}
	return text
}

// alignment matches the padding before "=". The diff ignores it, because adding a
// field with a longer name would otherwise mark all its neighbours as changed.
var alignment = regexp.MustCompile(`(?m)^( *\S+) += `)

// DiffLines returns the Diff of a Difference with this Before and After.
func DiffLines(before, after string) string {
	before = alignment.ReplaceAllString(before, "$1 = ")
	after = alignment.ReplaceAllString(after, "$1 = ")
	// This fails only for edits that do not fit the text, and these were computed from it.
	diff, _ := udiff.ToUnifiedDiff("", "", before, udiff.Lines(before, after), strings.Count(before, "\n"))
	marks := map[udiff.OpKind]string{udiff.Delete: "- ", udiff.Insert: "+ ", udiff.Equal: "  "}
	var lines strings.Builder
	for _, hunk := range diff.Hunks {
		keepBlocksWhole(hunk.Lines)
		for _, line := range hunk.Lines {
			lines.WriteString(marks[line.Kind] + line.Content)
		}
	}
	return lines.String()
}

// keepBlocksWhole moves down each run of added or removed lines that starts with the closing brace of the block before it.
// Otherwise a token that is removed would seem to take a part of its neighbour with it.
func keepBlocksWhole(lines []udiff.Line) {
	for start := 0; start < len(lines); {
		kind := lines[start].Kind
		end := start + 1
		for end < len(lines) && lines[end].Kind == kind {
			end++
		}
		closes := strings.TrimSpace(lines[start].Content) == "}"
		if kind != udiff.Equal && closes && end < len(lines) && lines[end].Kind == udiff.Equal && lines[end].Content == lines[start].Content {
			lines[start].Kind = udiff.Equal
			lines[end].Kind = kind
			start++
		} else {
			start = end
		}
	}
}
