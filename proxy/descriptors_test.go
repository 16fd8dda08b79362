package proxy

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/decide"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

// descriptorQuota returns a quota of the domain "edge". entries are separated by spaces.
func descriptorQuota(name string, rate int, entries string, lines ...string) string {
	block := fmt.Sprintf("descriptor {\ndomain = \"edge\"\nentries = [\"%s\"]\n}", strings.ReplaceAll(entries, " ", `", "`))
	return slowQuota(name, rate, append(lines, block)...)
}

// descriptorCall returns a call of one hit for each descriptor, whose entries are separated by spaces.
func descriptorCall(descriptors ...string) *decide.Descriptors {
	call := &decide.Descriptors{Call: "/ShouldRateLimit", Domain: "edge"}
	for _, text := range descriptors {
		d := decide.Descriptor{Hits: 1}
		for entry := range strings.FieldsSeq(text) {
			key, value, _ := strings.Cut(entry, "=")
			d.Entries = append(d.Entries, decide.Entry{Key: key, Value: value})
		}
		call.List = append(call.List, d)
	}
	return call
}

func (n *node) statusesOf(call *decide.Descriptors) []decide.Status {
	n.t.Helper()
	statuses, failure := n.envoy().DecideDescriptors(n.t.Context(), call)
	if failure != nil {
		n.t.Fatal(failure.Message)
	}
	return statuses
}

// expectStatuses compares with a text such as "ok 4, over 0": each descriptor's code and remaining hits.
func (n *node) expectStatuses(call *decide.Descriptors, want string) {
	n.t.Helper()
	var got []string
	for _, s := range n.statusesOf(call) {
		got = append(got, fmt.Sprint(map[bool]string{false: "ok ", true: "over "}[s.Refused], s.Remaining))
	}
	testutil.Equal(n.t, fmt.Sprint(call.List), strings.Join(got, ", "), want)
}

func withHits(hits uint64, descriptors ...string) *decide.Descriptors {
	call := descriptorCall(descriptors...)
	for i := range call.List {
		call.List[i].Hits = hits
	}
	return call
}

func TestDescriptorsMatchAsInTheReferenceServer(t *testing.T) {
	n := startDeciding(t, descriptorQuota("exact", 9, "path=/a/b")+descriptorQuota("short", 9, "path=/a*")+descriptorQuota("long", 9, "path=/a/*/c*c")+
		descriptorQuota("bare", 9, "path")+descriptorQuota("login", 9, "path=/login ip")+descriptorQuota("any-user", 9, "path user")+
		descriptorQuota("trial", 1, "path=/trial", "shadow = true")+slowQuota("requests", 1))
	for text, want := range map[string]string{
		"path=/a/b": "exact", "path=/a/bc": "short", "path=/a/x/cc": "long", "path=/a/x/c": "short", "path=/A": "bare", "path=": "bare",
		"path=/login ip=1": "login", "path=/x user=1": "any-user", "path=/trial": "bare",
		// There is no going back to the bare key, and no limit from another depth.
		"path=/login user=1": "", "path=/login": "", "path=/a/b ip=1": "", "ip=1 path=/login": "", "Path=/x": "", "": "",
	} {
		testutil.Equal(t, text, n.statusesOf(descriptorCall(text))[0].Limit.Name, want)
	}
	other := descriptorCall("path=/x")
	other.Domain = "other"
	testutil.Equal(t, "another domain", n.statusesOf(other)[0], decide.Status{})
	n.expectStatuses(descriptorCall("path=/trial"), "ok 7")
	testutil.Equal(t, "the shadow quota is logged", strings.Contains(n.logged(), "quota=trial"), true)

	n.write(descriptorQuota("monthly", 2, "path", "stack = true"))
	n.expectStatuses(descriptorCall("path=/a/b"), "ok 1")
}

func TestARefusedCallSpendsNothing(t *testing.T) {
	n := startDeciding(t, decisionPolicy+descriptorQuota("a", 1, "a")+descriptorQuota("b", 5, "b")+descriptorQuota("pair", 1, "x y")+descriptorQuota("ban", 0, "b=bad"))
	n.expectStatuses(descriptorCall("a=1", "b=1", "c=1"), "ok 0, ok 4, ok 0")
	for range 3 {
		n.expectStatuses(descriptorCall("a=1", "b=1"), "over 0, ok 4")
		n.expectStatuses(descriptorCall("b=bad", "b=1"), "over 0, ok 4")
	}
	n.expectStatuses(withHits(math.MaxUint64, "b=1", "b=1"), "over 4, over 4")
	n.expectStatuses(descriptorCall("b=1", "b=1", "a=2"), "ok 2, ok 2, ok 0")
	n.expectStatuses(descriptorCall("x=1,2 y=3", "x=1 y=2,3"), "ok 0, ok 0")
	testutil.Equal(t, "a refusal", n.statusesOf(descriptorCall("a=1"))[0].Limit, decide.Limit{Name: "a", Hits: 1, Unit: decide.Day})
	// None of these quotas covers a request.
	for range 2 {
		askers["forward-auth"](n, "GET", "/public/x").is(200)
	}
}

func TestLooksRefundsAndDebt(t *testing.T) {
	for _, consistency := range []string{"cluster", "strict", "node"} {
		t.Run(consistency, func(t *testing.T) {
			line := fmt.Sprintf("consistency = %q", consistency)
			n := startDeciding(t, descriptorQuota("a", 3, "a", line, `block_interval = "1h"`)+descriptorQuota("tokens", 10, "t", line, "allow_debt = true"))
			refund := func(hits uint64, descriptor, want string) {
				call := withHits(hits, descriptor)
				call.List[0].Refund = true
				n.expectStatuses(call, want)
			}
			n.expectStatuses(withHits(0, "a=1"), "ok 3")
			n.expectStatuses(withHits(3, "a=1"), "ok 0")
			n.expectStatuses(withHits(0, "a=1"), "ok 0")
			refund(1, "a=1", "ok 1")
			n.expectStatuses(withHits(1, "a=1"), "ok 0")
			n.expectStatuses(withHits(1, "a=1"), "over 0")
			n.expectStatuses(withHits(0, "a=1"), "over 0")

			n.expectStatuses(withHits(4, "t=1"), "ok 6")
			n.expectStatuses(withHits(8, "t=1"), "over 0")
			n.expectStatuses(withHits(30, "t=1"), "over 0")
			n.expectStatuses(withHits(0, "t=1"), "over 0")
			refund(33, "t=1", "ok 1")
		})
	}
}

func TestABanRefusesALook(t *testing.T) {
	n := startDeciding(t, descriptorQuota("q", 5, "t", "allow_debt = true")+descriptorQuota("ban", 0, "t=bad")+descriptorQuota("trial", 0, "t=new", "shadow = true"))
	n.expectStatuses(withHits(0, "t=bad", "t=new", "t=good"), "over 0, ok 5, ok 5")

	stated := withHits(0, "t=none", "t=one")
	stated.List[0].Limit = &decide.Limit{Hits: 0, Unit: time.Hour}
	stated.List[1].Limit = &decide.Limit{Hits: 1, Unit: time.Hour}
	n.expectStatuses(stated, "over 0, ok 1")
}

func TestADescriptorMayStateItsOwnLimit(t *testing.T) {
	n := startDeciding(t, descriptorQuota("a", 1, "a"))
	stating := func(hits uint32, descriptor string) *decide.Descriptors {
		call := descriptorCall(descriptor)
		call.List[0].Limit = &decide.Limit{Hits: hits, Unit: decide.Year}
		return call
	}
	for _, descriptor := range []string{"a=1", "unmatched=1"} {
		for _, want := range []string{"ok 2", "ok 1", "ok 0", "over 0"} {
			n.expectStatuses(stating(3, descriptor), want)
		}
	}
	n.expectStatuses(stating(0, "a=2"), "over 0")
	n.expectStatuses(descriptorCall("a=1"), "ok 0")
}

func TestOverridesApplyToDescriptors(t *testing.T) {
	n := startDeciding(t, descriptorQuota("q", 1, "path=/x tenant"))
	n.apply(
		policy.Put(&policy.QuotaOverride{Type: "rate-limit", Quota: "q", Key: "acme", Rate: new(schema.Amount(7))}),
		policy.Put(&policy.QuotaOverride{Type: "rate-limit", Quota: "q", Key: "staff", Unlimited: true}),
	)
	statuses := n.statusesOf(descriptorCall("path=/x tenant=acme", "path=/x tenant=staff", "path=/x tenant=other"))
	testutil.Equal(t, "the limits", fmt.Sprint(statuses[0].Limit.Hits, statuses[0].Remaining, statuses[2].Limit.Hits), "7 6 1")
	testutil.Equal(t, "an unlimited bucket", statuses[1], decide.Status{Remaining: math.MaxUint32})
}

func TestLimitsAreStatedInEnvoysUnits(t *testing.T) {
	n := startDeciding(t, "")
	for fields, want := range map[string]decide.Limit{
		"rate = 5\ninterval = \"1m\"":     {Name: "q", Hits: 5, Unit: time.Minute},
		"rate = 7\ninterval = \"10s\"":    {Name: "q", Hits: 42, Unit: time.Minute},
		"rate = 0.5":                      {Name: "q", Hits: 30, Unit: time.Minute},
		"rate = 9\nperiod = \"month\"":    {Name: "q", Hits: 9, Unit: decide.Month},
		"rate = 4294967295\nstack = true": {},
	} {
		n.write("quota \"rate-limit\" \"q\" {\n" + fields + "\ndescriptor {\ndomain = \"edge\"\nentries = [\"a\"]\n}\n}")
		testutil.Equal(t, fields, n.statusesOf(withHits(0, "a=1"))[0].Limit, want)
	}
}

func TestADescriptorsCredentialIsHashed(t *testing.T) {
	n := startDeciding(t, descriptorQuota("q", 1, "path=/x api_key"))
	n.statusesOf(descriptorCall("path=/x api_key=hunter2"))
	if key := n.recordOf("/ShouldRateLimit").Charges[0].Key.String(); strings.Contains(key, "hunter2") {
		t.Errorf("the bucket key is %s", key)
	}
}
