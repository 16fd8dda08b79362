package cluster

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/feature/featuretest"
)

func TestWhateverIsNewInThePeerProtocolHasALevel(t *testing.T) {
	t.Parallel()
	node := newStandalone(t)
	node.start()
	catalog := featuretest.Catalog{}
	for _, call := range node.calls.all {
		catalog.AddType(t, call.Name+" request", call.Request, call.Level)
		catalog.AddType(t, call.Name+" response", call.Response, call.Level)
	}
	for kind, level := range fsm.Levels {
		catalog[fmt.Sprint("log entry ", kind)] = level
	}
	catalog.Check(t, "testdata/level1.txt")
}

// gob matches fields by their Go names, and silently drops one that the other
// release calls something else.
func TestPeerMessagesKeepTheirFieldNames(t *testing.T) {
	for message, fields := range map[reflect.Type]string{
		reflect.TypeFor[probeRequest]():   "Founder",
		reflect.TypeFor[probeReply]():     "Node Leader Expect Pledged",
		reflect.TypeFor[joinRequest]():    "Node NonVoter Applied",
		reflect.TypeFor[joinReply]():      "ClusterID",
		reflect.TypeFor[progressReport](): "Term Applied",
		reflect.TypeFor[gatherRequest]():  "Topic Body",
		reflect.TypeFor[writeReply]():     "Index Result",
		reflect.TypeFor[fsm.Entry]():      "Kind Term ID Body",
		reflect.TypeFor[fsm.Position]():   "Index Term PolicyIndex Formed Members",
		reflect.TypeFor[peer.Identity]():  "NodeID ClusterID Address APIAddress",
		reflect.TypeFor[peer.Target]():    "NodeID Address",
	} {
		for name := range strings.FieldsSeq(fields) {
			if _, found := message.FieldByName(name); !found {
				t.Errorf("%v has no field %s, which is part of the peer protocol", message, name)
			}
		}
	}
}
