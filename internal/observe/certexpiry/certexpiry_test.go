package certexpiry

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

func day(n int) time.Time { return time.Date(2030, time.January, n, 0, 0, 0, 0, time.UTC) }

func TestAChainExpiresWithItsFirstCertificateToExpire(t *testing.T) {
	public, private, err := ed25519.GenerateKey(nil)
	testutil.Must(t, err)
	var pair tls.Certificate
	for _, end := range []int{20, 10, 30} {
		template := &x509.Certificate{DNSNames: []string{"a.test", "b.test"}, NotBefore: day(1), NotAfter: day(end)}
		der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
		testutil.Must(t, err)
		pair.Certificate = append(pair.Certificate, der)
	}
	pair.Leaf, err = x509.ParseCertificate(pair.Certificate[0])
	testutil.Must(t, err)
	testutil.Equal(t, "the certificate", Of(Listener, "public", &pair), Certificate{ID{Listener, "public", "a.test"}, day(1), day(10)})
}

var sample = []Certificate{
	{ID: ID{Backend, "late", ""}, NotAfter: day(9)},
	{ID: ID{Listener, "two", ""}, NotAfter: day(3)},
	{ID: ID{ACME, "missing", ""}},
	{ID: ID{Listener, "two", ""}, NotAfter: day(2)},
	{ID: ID{Admin, "", ""}, NotAfter: day(5)},
}

func TestSoonestHasEachIDOnce(t *testing.T) {
	if got := Soonest(sample, 2); !slices.Equal(got, sample[3:]) {
		t.Errorf("got %v", got)
	}
}

func TestOnlyAnExpiredCertificateIsAProblem(t *testing.T) {
	testutil.Equal(t, "the problem", Problem(sample, day(1)), "")
	if got := Problem(sample, day(6)); !strings.Contains(got, "(admin, listener)") {
		t.Errorf("got %q", got)
	}
}
