package wire

import (
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/feature/featuretest"
)

func TestEveryKindAndFlagHasALevel(t *testing.T) {
	catalog := featuretest.Catalog{}
	catalog.AddConstants(t, "Kind", func(value uint64) feature.Level { return Kind(value).level() })
	catalog.AddConstants(t, "Flags", func(value uint64) feature.Level { return Flags(value).level() })
	catalog.Check(t, "testdata/level1.txt")
}

func TestALinkSendsNothingAboveTheClustersLevel(t *testing.T) {
	const newer, unlisted Kind = 200, 201
	kindLevels[newer] = 2
	defer func() { kindLevels[newer] = 0 }()
	for name, c := range map[string]struct {
		message Message
		level   feature.Level
		sent    bool
	}{
		"an old kind":                 {Message{Kind: Ask, Flags: Resent}, 0, true},
		"a new kind, too early":       {Message{Kind: newer}, 1, false},
		"a new kind":                  {Message{Kind: newer}, 2, true},
		"a kind with no level":        {Message{Kind: unlisted}, 2, false},
		"a flag with no level":        {Message{Kind: Ask, Flags: 1 << 31}, 2, false},
		"an item's flag has no level": {Message{Kind: Ask, Items: []Item{{Flags: 1 << 31}}}, 2, false},
	} {
		link := Link{Level: c.level}
		link.Send(c.message, 0)
		if link.Ready() != c.sent {
			t.Errorf("%s: sent is %v", name, link.Ready())
		}
	}
}
