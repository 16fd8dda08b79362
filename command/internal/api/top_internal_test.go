package api

import (
	"slices"
	"testing"
)

func TestAScopedTokenLearnsOnlyThatCountsAreMissing(t *testing.T) {
	found := Top{Nodes: []string{"n1"}, Missing: []MissingNode{{NodeID: "n2", Error: "dial 10.0.0.2"}, {NodeID: "n3"}}}
	new(call).hideMembers(&found)
	if len(found.Nodes) > 0 || !slices.Equal(found.Missing, []MissingNode{{Error: someNodeMissing}}) {
		t.Errorf("the token sees %+v", found)
	}
}
