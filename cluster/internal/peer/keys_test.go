package peer

import (
	"crypto/tls"
	"errors"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
)

func listen(t *testing.T, id string, keys ...string) *Network {
	for i, key := range keys {
		keys[i] = strings.Repeat(key, minKeyLength)
	}
	n, err := Listen(Config{Self: Identity{NodeID: id}, Bind: "127.0.0.1:0", Keys: keys, Logger: hclog.NewNullLogger()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(n.Close)
	return n
}

func dial(t *testing.T, from, to *Network) error {
	_, err := from.Dial(t.Context(), Target{Address: to.Self().Address}, Discovery)
	return err
}

func TestNodesNeedOneKeyInCommon(t *testing.T) {
	old := listen(t, "a", "o")
	rotating := listen(t, "b", "n", "o")
	rotated := listen(t, "c", "n")
	for _, other := range []*Network{old, rotated} {
		if err := errors.Join(dial(t, rotating, other), dial(t, other, rotating)); err != nil {
			t.Error(err)
		}
	}
	if err := dial(t, old, rotated); !errors.Is(err, ErrWrongKey) {
		t.Errorf("got %v", err)
	}
}

// A cluster key's fingerprint travels in the clear, so offering it must not be enough to connect.
func TestEachEndMustHoldTheKey(t *testing.T) {
	member := listen(t, "a", "k")
	outsider := listen(t, "b", "x")
	for _, certificates := range [][]tls.Certificate{nil, outsider.keys.client.Certificates} {
		caller := listen(t, "c", "k")
		caller.keys.client.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return &append(certificates, tls.Certificate{})[0], nil
		}
		if err := dial(t, caller, member); err == nil {
			t.Errorf("a caller got in with %d certificates of another key", len(certificates))
		}
	}
	caller := listen(t, "d", "x")
	caller.keys.client.RootCAs = member.keys.client.RootCAs
	var refusal *tls.CertificateVerificationError
	if err := dial(t, caller, outsider); !errors.As(err, &refusal) {
		t.Errorf("a listener with another key's certificate gave %v", err)
	}
}
