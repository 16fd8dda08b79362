package config

import (
	"encoding/json"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// A masked secret that changes gets a comment, and keeps its mask. Any other text in its place
// would become the secret itself if someone pasted the block into a file.
const (
	oldSecret = "/* old secret */"
	newSecret = "/* new secret */"
)

// maskedText is one string that is shown with a mask in it.
type maskedText struct {
	shown *schema.Value
	// place leads to the string through field names and blocks' labels. The items of a list share one.
	place string
	// hidden is what the masks stand for.
	hidden string
}

func (t maskedText) identity() string { return t.place + "\x00" + t.hidden }

// markChangedSecrets adds a comment to each masked string whose secret the other version lacks.
func markChangedSecrets(before, after *maskedObject) {
	old := before.maskedTexts()
	changed := after.maskedTexts()
	removed := missingFrom(changed, old)
	added := missingFrom(old, changed)
	if len(removed) == 0 && len(added) == 0 && len(old) == len(changed) {
		// The same secrets in another order would otherwise look like no change.
		for i := range old {
			if old[i].place == changed[i].place && old[i].hidden != changed[i].hidden {
				comment(changed[i].shown, "/* moved secret */")
			}
		}
	}
	for _, text := range removed {
		comment(text.shown, oldSecret)
	}
	for _, text := range added {
		comment(text.shown, newSecret)
	}
}

// missingFrom returns the texts that have no counterpart in others.
func missingFrom(others, texts []maskedText) (missing []maskedText) {
	counts := map[string]int{}
	for _, other := range others {
		counts[other.identity()]++
	}
	for _, text := range texts {
		counts[text.identity()]--
		if counts[text.identity()] < 0 {
			missing = append(missing, text)
		}
	}
	return missing
}

// comment makes the value a number, since the printer writes a number's text as it is.
func comment(value *schema.Value, text string) {
	*value = schema.Value{Kind: schema.Number, Text: Quote(value.Text) + " " + text}
}

// maskedTexts finds the masks by comparing what is shown with what is stored, which has the same shape.
func (m *maskedObject) maskedTexts() []maskedText {
	encoded, _ := json.Marshal(m.object) // a sealed object always encodes
	if kind := m.object.Kind(); kind == policy.KindList || kind == policy.KindMap {
		return m.maskedEntries(string(encoded))
	}
	stored, _ := schema.ParseJSON(encoded)
	return findMasks(&m.shown, stored, "")
}

// maskedEntries finds the one mask that stands for all the entries of a list or a map.
func (m *maskedObject) maskedEntries(stored string) []maskedText {
	_, stored, _ = strings.Cut(stored, `"entries":`)
	entries, _ := m.shown.Get("entries")
	switch {
	case len(entries.Items) == 1 && entries.Items[0].Text == schema.Keep:
		return []maskedText{{shown: &entries.Items[0], hidden: stored}}
	case len(entries.Fields) == 1 && entries.Fields[0].Name == schema.Keep:
		return []maskedText{{shown: &entries.Fields[0].Value, hidden: stored}}
	}
	return nil
}

func findMasks(shown *schema.Value, stored schema.Value, place string) (found []maskedText) {
	if shown.Kind == schema.Text && strings.Contains(shown.Text, schema.Keep) && shown.Text != stored.Text {
		return []maskedText{{shown, place, hiddenPart(shown.Text, stored.Text)}}
	}
	for i := range min(len(shown.Items), len(stored.Items)) {
		label, _ := shown.Items[i].Get("name")
		found = append(found, findMasks(&shown.Items[i], stored.Items[i], place+"\x00"+label.Text)...)
	}
	for i, field := range shown.Fields {
		inner, _ := stored.Get(field.Name)
		found = append(found, findMasks(&shown.Fields[i].Value, inner, place+"\x00"+field.Name)...)
	}
	return found
}

// hiddenPart returns stored without the text around the masks, so that a URL whose host changes still has the same password.
func hiddenPart(shown, stored string) string {
	var hidden []string
	for public := range strings.SplitSeq(shown, schema.Keep) {
		// A condition's secret is masked together with its quotes, which may have been double.
		if secret, rest, found := strings.Cut(stored, strings.Trim(public, "'")); found {
			hidden = append(hidden, secret)
			stored = rest
		}
	}
	return strings.Join(append(hidden, stored), "\x00")
}
