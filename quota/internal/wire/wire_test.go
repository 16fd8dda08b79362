package wire

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

func frames(t testing.TB, stream []byte) (all []Frame) {
	for r := bytes.NewReader(stream); r.Len() > 0; {
		data, err := ReadFrame(r, nil)
		if err != nil {
			t.Fatal(err)
		}
		f, err := ParseFrame(data)
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, f)
	}
	return all
}

func TestALinkDeliversOnceAndInOrder(t *testing.T) {
	const count = 500
	random := rand.New(rand.NewPCG(1, 2))
	var ends [2]Link
	var inFlight [2][]Frame
	var next [2]uint64
	for step := range 3000 {
		now := bucket.Time(step) * bucket.Time(10*time.Millisecond)
		for i := range ends {
			if step < count {
				ends[i].Send(Message{Kind: Ask, ID: uint64(step)}, now)
			}
			ends[i].Tick(now)
			inFlight[1-i] = append(inFlight[1-i], frames(t, ends[i].Flush(nil, now))...)
			// Of the frames in flight, shuffled, some are lost, some arrive, and some arrive and stay to arrive again.
			random.Shuffle(len(inFlight[i]), reflect.Swapper(inFlight[i]))
			var kept []Frame
			for _, f := range inFlight[i] {
				fate := random.IntN(4)
				if fate < 2 {
					kept = append(kept, f)
				}
				if fate%2 == 0 {
					continue
				}
				err := ends[i].Receive(f, now, func(m *Message) {
					next[i]++
					if m.ID != next[i]-1 {
						t.Fatalf("got message %d, want %d", m.ID, next[i]-1)
					}
				})
				if err != nil {
					t.Fatal(err)
				}
			}
			inFlight[i] = kept
		}
	}
	if next != [2]uint64{count, count} || !ends[0].Delivered() || !ends[1].Delivered() {
		t.Errorf("%v of %d messages arrived", next, count)
	}
}

func TestFramesFarAheadDoNotCrowdOutNearOnes(t *testing.T) {
	var from, to Link
	for range 3 * maxOutOfOrder {
		from.Send(Message{Kind: Ping}, 0)
		from.Tick(0)
	}
	delivered := 0
	for _, f := range slices.Backward(frames(t, from.Flush(nil, 0))) {
		if err := to.Receive(f, 0, func(*Message) { delivered++ }); err != nil {
			t.Fatal(err)
		}
	}
	if delivered != maxOutOfOrder {
		t.Errorf("%d messages were delivered", delivered)
	}
}

func TestBadFramesAreRefused(t *testing.T) {
	if _, err := ReadFrame(strings.NewReader("\xff\xff\xff\xff"), nil); err == nil || !strings.Contains(err.Error(), "too large") {
		t.Errorf("a huge frame: %v", err)
	}
	if _, err := ReadFrame(strings.NewReader("\x00\x00\x00\x09abc"), nil); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a short frame: %v", err)
	}
	if _, err := ParseFrame([]byte{2, 0, 0, 0, 0}); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a newer version: %v", err)
	}
}

// FuzzMessage checks that whatever decodes means the same once it is encoded again.
func FuzzMessage(f *testing.F) {
	f.Add((&Message{Kind: Hello, ID: 1 << 63}).append(nil))
	f.Add((&Message{Kind: Verdict, Flags: Refused, N: -1, Span: time.Hour, Items: []Item{
		{Ref: bucket.Ref{Quota: 7, Key: quota.Key{2, 1, 'a'}}, Flags: BlockStarted, Remaining: -3, Wait: time.Second},
		{Ref: bucket.Ref{Key: quota.Key{31: 1}}, Amount: 1 << 60},
	}}).append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second Message
		r := Reader{Rest: data}
		first.read(&r)
		if r.Err != nil {
			return
		}
		again := Reader{Rest: first.append(nil)}
		second.read(&again)
		if again.Err != nil || len(again.Rest) > 0 || !reflect.DeepEqual(first, second) {
			t.Errorf("%+v came back as %+v, %v", first, second, again.Err)
		}
	})
}
