package feature

import (
	"strings"
	"testing"
)

type colour string

func (colour) Choices() []string { return []string{"red", "teal"} }

func (c colour) FeatureNeed() Need {
	if c == "teal" {
		return ValueNeed(string(c), 3)
	}
	return Need{}
}

type Shared struct {
	Retries int `json:"retries,omitzero" level:"2"`
}

type part struct {
	Colour colour `json:"colour,omitzero"`
	Shared
}

type whole struct {
	Name   string          `json:"name"`
	Block  *part           `json:"block,omitzero" level:"2"`
	Parts  []part          `json:"parts,omitzero"`
	ByName map[string]part `json:"by_name,omitzero"`
}

func TestNeedOfFindsTheNewestFeature(t *testing.T) {
	for name, c := range map[string]struct {
		value          whole
		level          Level
		feature, field string
	}{
		"only old fields":     {whole{Name: "a", Parts: []part{{Colour: "red"}}}, First, "", ""},
		"an empty new block":  {whole{Block: &part{}}, 2, "the field block", "block"},
		"an embedded field":   {whole{Parts: []part{{}, {Shared: Shared{Retries: 1}}}}, 2, "the field retries", "parts.1.retries"},
		"a newer value":       {whole{Block: &part{Colour: "teal"}}, 3, `the value "teal"`, "block.colour"},
		"the first of a map":  {whole{ByName: map[string]part{"b": {Colour: "teal"}, "a": {Colour: "teal"}}}, 3, `the value "teal"`, "by_name.a.colour"},
		"a value of no level": {whole{Parts: []part{{Colour: "mauve"}}}, Unknown, `the value "mauve"`, "parts.0.colour"},
	} {
		need := NeedOf(&c.value)
		if need.Level.OrFirst() != c.level || need.Feature != c.feature || strings.Join(need.Field, ".") != c.field {
			t.Errorf("%s: got %+v, want level %d for %q at %q", name, need, c.level, c.feature, c.field)
		}
	}
}

func TestCheckComparesWithTheClustersLevel(t *testing.T) {
	need := Need{Level: 2, Feature: "the field cors"}
	if err := Check(need, 2); err != nil {
		t.Errorf("at its own level: %v", err)
	}
	const want = "the field cors needs feature level 2, and the cluster is at level 1"
	if err := Check(need, 0); err == nil || err.Error() != want {
		t.Errorf("at an unreported level: got %v, want %q", err, want)
	}
	if err := Check(Need{Level: First}, 0); err != nil {
		t.Errorf("a first-level feature at an unreported level: %v", err)
	}
}
