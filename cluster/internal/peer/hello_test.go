package peer

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
)

func TestWhoMayConnect(t *testing.T) {
	member := func(id, cluster string) Identity { return Identity{NodeID: id, ClusterID: cluster} }
	listener := hello{Version: protocolVersion, From: member("b", "ours")}
	for _, c := range []struct {
		dialer hello
		want   string
	}{
		{hello{protocolVersion, member("a", "ours"), "b", Raft}, "<nil>"},
		{hello{protocolVersion, member("a", ""), "", Discovery}, "<nil>"},
		{hello{protocolVersion, member("a", ""), "b", Ledger}, "has not joined"},
		{hello{protocolVersion, member("a", "theirs"), "", Discovery}, "different clusters"},
		{hello{protocolVersion, member("a", "ours"), "c", Raft}, `dialed "c" but reached "b"`},
		{hello{protocolVersion + 1, member("a", "ours"), "b", Raft}, "upgrade the older one"},
	} {
		if got := fmt.Sprint(checkHellos(c.dialer, listener)); !strings.Contains(got, c.want) {
			t.Errorf("%+v: got %s, want %s", c.dialer, got, c.want)
		}
	}
}

func FuzzHello(f *testing.F) {
	f.Add([]byte("\x00\x0d{\"version\":1}"))
	f.Add([]byte("\xff\xff{"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var written bytes.Buffer
		first, err := readHello(bytes.NewReader(data))
		if err != nil || writeHello(&written, first) != nil {
			return
		}
		if second, err := readHello(&written); err != nil || second != first {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
