package override

import (
	"maps"
	"math/rand/v2"
	"testing"
)

func keyOf(n int) Key { return Key{2, 3, byte(n), byte(n >> 8), byte(n >> 16)} }

func TestTablesFollowAMapAndTellWhatChanged(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var table *Table
	model := map[Key]*Limit{}
	for round := range 60 {
		before := table
		modelBefore := maps.Clone(model)
		for range random.IntN(120) {
			key := keyOf(random.IntN(600))
			if model[key] != nil {
				table = table.Without(key)
				delete(model, key)
			}
			// The table grows at first, and then shrinks.
			if random.IntN(60) > round {
				model[key] = &Limit{Revision: random.Uint64()}
				table = table.With(model[key], key)
			}
		}
		changed := map[Key]int{}
		for key := range Changed(before, table) {
			changed[key]++
		}
		for n := range 600 {
			key := keyOf(n)
			if table.Get(key) != model[key] || before.Get(key) != modelBefore[key] {
				t.Fatalf("round %d: key %d has the wrong limit", round, n)
			}
			if differs := model[key] != modelBefore[key]; changed[key] > 1 || (changed[key] == 1) != differs {
				t.Fatalf("round %d: key %d differs: %t, and was yielded %d times", round, n, differs, changed[key])
			}
		}
		if table.Len() != len(model) {
			t.Fatalf("round %d: the length is %d, want %d", round, table.Len(), len(model))
		}
	}
}

func TestOneChangeIsFoundWithoutAWalk(t *testing.T) {
	var table *Table
	for n := range 5000 {
		table = table.With(&Limit{Revision: 1}, keyOf(n))
	}
	visited := 0
	count := func(entry) bool {
		visited++
		return true
	}
	eachDifference(table.root, table.With(&Limit{Revision: 2}, keyOf(5000)).root, func(a, b *node) bool { return a.walk(count) && b.walk(count) })
	if visited == 0 || visited > 2*maxLeafSize+1 {
		t.Errorf("%d entries were visited", visited)
	}
}
