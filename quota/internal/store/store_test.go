package store

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

const now = bucket.Time(1_800_000_000 * time.Second)

func key(n int) (k quota.Key) {
	binary.BigEndian.PutUint32(k[14:], uint32(n))
	return k
}

func hourly(id, revision uint64, n int64) *quota.Definition {
	allowance := quota.Allowance{Rate: float64(n), Burst: n}
	return &quota.Definition{ID: id, Revision: revision, Primary: allowance, Secondary: allowance, Interval: time.Hour}
}

func set(quotas ...*quota.Definition) *quota.Set { return quota.NewSet(quotas, quota.Exemptions{}) }

func spent(n int) bucket.State { return bucket.State{Spent: float64(n), At: now} }

func load(t *testing.T, snapshot *Snapshot, quotas *quota.Set) *Store {
	t.Helper()
	var saved bytes.Buffer
	if n, err := snapshot.WriteTo(&saved); err != nil || n != int64(saved.Len()) {
		t.Fatalf("wrote %d of %d bytes: %v", n, saved.Len(), err)
	}
	loaded := New(1<<20, 2)
	if err := loaded.Load(&saved, quotas, now); err != nil {
		t.Fatal(err)
	}
	return loaded
}

func TestAnAccountIsAMapAndASnapshotStandsStill(t *testing.T) {
	d := hourly(1, 1, 100)
	s := New(1<<20, 1)
	account := s.Open(d, now)
	model := map[quota.Key]bucket.State{}
	random := rand.New(rand.NewPCG(1, 2))
	for _, putsInTen := range []int{9, 5, 0} {
		snapshot := s.Snapshot(feature.First)
		before := maps.Clone(model)
		for range 30_000 {
			k := key(random.IntN(12_000))
			state := spent(1 + random.IntN(99))
			if got, _ := account.Get(k); got != model[k] {
				t.Fatalf("got %+v, want %+v", got, model[k])
			}
			model[k] = state
			if random.IntN(10) >= putsInTen {
				delete(model, k)
			}
			account.Put(k, model[k])
		}
		if !maps.Equal(maps.Collect(account.All()), model) || s.Len() != len(model) {
			t.Fatalf("the account has %d keys, and differs from a map of %d", s.Len(), len(model))
		}
		if !maps.Equal(maps.Collect(load(t, snapshot, set(d)).Open(d, now).All()), before) {
			t.Fatal("a snapshot changed after it was taken")
		}
	}
}

func TestConvertingLateGivesWhatConvertingAtOnceWould(t *testing.T) {
	d := hourly(1, 1, 100)
	s := New(1<<20, 1)
	account := s.Open(d, now)
	model := map[quota.Key]bucket.State{}
	random := rand.New(rand.NewPCG(3, 4))
	at := now
	for round := range 12 {
		snapshot := s.Snapshot(feature.First)
		before := maps.Clone(model)
		written := d
		old := account.Rule
		at = at.Add(time.Second)
		d = hourly(1, d.Revision+1, 50+random.Int64N(100))
		s.Open(d, at)
		for k, state := range model {
			model[k] = old.Shape(k).Carry(state, account.Shape(k), at)
		}
		// Some rounds change few chunks, so that others fall several rewrites behind.
		for range []int{8000, 20, 20}[round%3] {
			k := key(random.IntN(12_000))
			model[k] = bucket.State{Spent: float64(10 + random.IntN(90)), At: at, BlockedUntil: at.Add(time.Hour) * bucket.Time(random.IntN(2))}
			if random.IntN(10) == 0 {
				delete(model, k)
			}
			account.Put(k, model[k])
		}
		s.Sweep(now, at)
		blocks := 0
		for k, want := range model {
			if got, _ := account.Get(k); got != want {
				t.Fatalf("round %d: got %+v, want %+v", round, got, want)
			}
			blocks += int(min(want.BlockedUntil, 1))
		}
		if s.Len() != len(model) || account.Blocks() != blocks {
			t.Fatalf("round %d: %d keys and %d blocks, want %d and %d", round, s.Len(), account.Blocks(), len(model), blocks)
		}
		if !maps.Equal(maps.Collect(load(t, snapshot, set(written)).Open(written, now).All()), before) {
			t.Fatalf("round %d: a rewrite changed a snapshot", round)
		}
	}
}

func TestEvictionTakesTheFullest(t *testing.T) {
	const room = 1000
	s := New(room, 1)
	billed := hourly(2, 1, 100)
	billed.Consistency = quota.Strict
	account := s.Open(hourly(1, 1, 100), now)
	strict := s.Open(billed, now)
	for i := range 100 {
		account.Put(key(i), spent(90))
		account.Put(key(100+i), bucket.State{At: now, BlockedUntil: now.Add(time.Hour)})
		strict.Put(key(i), spent(1))
	}
	for i := 200; i < 20*room; i++ {
		if !account.MakeRoom(now) {
			t.Fatal("no room")
		}
		account.Put(key(i), spent(1+i%3))
		if s.Len() > room {
			t.Fatalf("%d keys", s.Len())
		}
	}
	for i := range 200 {
		_, protected := account.Get(key(i))
		if _, keptStrict := strict.Get(key(i / 2)); !protected || !keptStrict {
			t.Fatalf("key %d was evicted", i)
		}
	}
	for i := 100; strict.MakeRoom(now); i++ {
		strict.Put(key(i), spent(1))
		if i > room {
			t.Fatal("strict keys were evicted")
		}
	}
	if account.table.len != room/2 || strict.table.len != room/2 {
		t.Errorf("the quotas have %d and %d keys, want equal parts", account.table.len, strict.table.len)
	}
	if account.Blocks() != 100 {
		t.Errorf("%d blocks are left", account.Blocks())
	}
}

func TestARewriteRefillsAtTheOldRateUntilItsTime(t *testing.T) {
	old := hourly(1, 1, 60)
	next := hourly(1, 2, 6000)
	leader := New(100, 1)
	account := leader.Open(old, now)
	account.Put(key(1), spent(60))
	first := NewBuilder(0, feature.First).Account(account).Bucket(key(1), spent(60)).Checkpoint()
	rewrittenAt := now.Add(10 * time.Minute)
	second := NewBuilder(0, feature.First).Account(leader.Open(next, rewrittenAt)).Checkpoint()

	// The leader's snapshot is ahead of the log; the others replay it, long afterwards.
	for name, s := range map[string]*Store{"from nothing": New(100, 2), "over a snapshot": load(t, leader.Snapshot(feature.First), set(next))} {
		for _, c := range []Checkpoint{first, second} {
			if err := s.Apply(c, set(next), now.Add(time.Hour)); err != nil {
				t.Fatal(err)
			}
		}
		if got := s.Peek(bucket.NewRule(next), key(1), rewrittenAt); int(got.Spent+0.5) != 50 {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func sample() Checkpoint {
	account := New(10, 1).Open(hourly(1, 1, 100), now)
	blocked := bucket.State{Spent: 2.5, At: now, BlockedUntil: now.Add(time.Minute)}
	return NewBuilder(9, feature.First).Clear(1).Account(account).Bucket(key(7), blocked).Receipt("n1", &Receipt{Run: 3, Spend: 4, Paid: []uint64{6, 5}}).Checkpoint()
}

// formatOne is sample as the first release wrote it. Every later one must read it.
const formatOne = "010903010100000001018080a0bbd29df1fa318080c58bc6d1010000000000005940c8010000000000005940c80103555443" +
	"021200000000000000000000000000000000000700000000000004400000b49376e2fa1880e0dabf91a1f1fa3104026e310304020c01"

func TestFormatOneStaysReadable(t *testing.T) {
	written, err := hex.DecodeString(formatOne)
	if err != nil {
		t.Fatal(err)
	}
	s := New(10, 1)
	d := hourly(1, 1, 100)
	if err := s.Apply(written, set(d), now); err != nil {
		t.Fatal(err)
	}
	if got := s.Peek(bucket.NewRule(d), key(7), now); got.Spent != 2.5 || got.BlockedFor(now) != time.Minute || s.Charged("n1", 3) != 4 {
		t.Errorf("%+v", got)
	}
	written[0] = 2
	if err := s.Apply(written, set(d), now); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("a newer format: %v", err)
	}
}

// FuzzLoad checks that whatever loads can be swept, saved and loaded again.
func FuzzLoad(f *testing.F) {
	part := sample()
	f.Add(append(append(binary.BigEndian.AppendUint32(nil, uint32(len(part))), part...), 0, 0, 0, 0))
	f.Fuzz(func(t *testing.T, data []byte) {
		s := New(2, 1)
		quotas := set(hourly(1, 2, 10))
		if s.Load(bytes.NewReader(data), quotas, now) != nil {
			return
		}
		s.Sweep(now, now)
		if again := load(t, s.Snapshot(feature.First), quotas); again.Len() != s.Len() {
			t.Errorf("%d keys came back as %d", s.Len(), again.Len())
		}
	})
}
