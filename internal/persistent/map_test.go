package persistent

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// version is a Map beside a Go map with the same entries. No two entries ever have the same value, and none has zero.
type version struct {
	Map[int]
	model map[string]int
}

func randomKey(random *rand.Rand) string {
	const letters = "\x00\x01\x10abq\xff"
	key := make([]byte, random.IntN(5))
	for i := range key {
		key[i] = letters[random.IntN(len(letters))]
	}
	return string(key)
}

func TestEveryVersionOfAMapMatchesItsModel(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	versions := []version{{model: map[string]int{}}}
	serial := 0
	for range 300 {
		from := versions[max(0, len(versions)-1-random.IntN(3))]
		next := version{from.Map, maps.Clone(from.model)}
		batch := []*Batch{nil, new(Batch)}[random.IntN(2)]
		for range random.IntN(20) {
			key := randomKey(random)
			serial++
			if random.IntN(2) == 0 {
				next.Set(batch, key, serial)
				next.model[key] = serial
			} else {
				next.Delete(batch, key)
				delete(next.model, key)
			}
		}
		versions = append(versions, next)
	}
	for i, v := range versions {
		v.check(t, randomKey(random))
		checkDiff(t, versions[max(0, i-1)], v)
		checkDiff(t, v, versions[random.IntN(len(versions))])
	}
}

func (v version) check(t *testing.T, probe string) {
	var within, prefixes []int
	for _, key := range slices.Sorted(maps.Keys(v.model)) {
		if got, _ := v.GetBytes([]byte(key)); got != v.model[key] {
			t.Fatalf("%q has %d, want %d", key, got, v.model[key])
		}
		if strings.HasPrefix(key, probe) {
			within = append(within, v.model[key])
		}
		if strings.HasPrefix(probe, key) {
			prefixes = append(prefixes, v.model[key])
		}
	}
	if v.Len() != len(v.model) || v.At(probe) != v.model[probe] || !maps.Equal(maps.Collect(v.All()), v.model) {
		t.Fatalf("the map has %v, want %v", maps.Collect(v.All()), v.model)
	}
	var got []int
	for _, value := range v.WithPrefix(probe) {
		got = append(got, value)
	}
	if !slices.Equal(got, within) {
		t.Fatalf("WithPrefix(%q) gives %v, want %v", probe, got, within)
	}
	got = nil
	each := v.PrefixesOf(probe)
	for value, found := each.Next(); found; value, found = each.Next() {
		got = append(got, value)
	}
	if !slices.Equal(got, prefixes) {
		t.Fatalf("PrefixesOf(%q) gives %v, want %v", probe, got, prefixes)
	}
}

func checkDiff(t *testing.T, before, after version) {
	both := maps.Clone(before.model)
	maps.Copy(both, after.model)
	var got, want [][2]int
	for _, key := range slices.Sorted(maps.Keys(both)) {
		if before.model[key] != after.model[key] {
			want = append(want, [2]int{before.model[key], after.model[key]})
		}
	}
	for old, next := range Diff(before.Map, after.Map) {
		got = append(got, [2]int{old, next})
	}
	if !slices.Equal(got, want) {
		t.Fatalf("Diff gives %v, want %v", got, want)
	}
}

func TestDiffSkipsWhatVersionsShare(t *testing.T) {
	var before Map[int]
	batch := new(Batch)
	for i := range 10_000 {
		before.Set(batch, fmt.Sprint("user", i), i+1)
	}
	after := before
	after.Delete(nil, "user1")
	after.Set(nil, "user5000x", -1)
	a := cursorAt(before.root)
	b := cursorAt(after.root)
	steps := 0
	for ; len(a) > 0 && len(b) > 0; steps++ {
		if !descend(&a, &b) {
			order := cmp.Compare(a.top().key, b.top().key)
			if order <= 0 {
				a.pop()
			}
			if order >= 0 {
				b.pop()
			}
		}
	}
	if steps > 300 {
		t.Errorf("two changes among 10,000 entries took %d steps to find", steps)
	}
}

func TestAListKeepsItsEarlierVersions(t *testing.T) {
	var first List[int]
	batch := new(Batch)
	for _, item := range []int{3, 1, 5} {
		first.Insert(batch, item, cmp.Compare[int])
	}
	second := first
	second.Insert(new(Batch), 2, cmp.Compare[int])
	third := first
	third.Remove(new(Batch), func(item int) bool { return item == 1 })
	if got := fmt.Sprint(first.Items(), second.Items(), third.Items()); got != "[1 3 5] [1 2 3 5] [3 5]" {
		t.Errorf("the versions are %s", got)
	}
}
