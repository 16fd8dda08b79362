package certs

import (
	"crypto/x509"
	"encoding/pem"
	"slices"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

func TestADamagedListRevivesNobody(t *testing.T) {
	t.Parallel()
	ca := testcert.NewAuthority(t, "ca")
	revoked := ca.Issue("revoked")
	asPEM := func(der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der}) }
	empty := asPEM(ca.Revoke())
	full := asPEM(ca.Revoke(revoked))
	for name, data := range map[string][]byte{"empty": nil, "a certificate": ca.PEM(), "cut short": slices.Concat(empty, full[:len(full)/2])} {
		if _, err := parseRevocations(data); err == nil {
			t.Errorf("a list that is %s was accepted", name)
		}
	}
	list, err := parseRevocations(slices.Concat(ca.PEM(), empty, full))
	if err != nil || !list.containsAny([][]*x509.Certificate{{revoked.Leaf}}) || list.containsAny([][]*x509.Certificate{{ca.Issue("other").Leaf, ca.Leaf}}) {
		t.Errorf("got %v, %v", list, err)
	}
}

func FuzzRevocations(f *testing.F) {
	ca := testcert.NewAuthority(f, "ca")
	der := ca.Revoke(ca.Issue("revoked"))
	f.Add(der)
	f.Add(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if list, err := parseRevocations(data); err == nil && (list == nil || len(list) > len(data)) {
			t.Errorf("%d bytes gave %v", len(data), list)
		}
	})
}
