package quota

import "testing"

// allOf counts every namespace as one.
type allOf string

func (a allOf) NamespaceFor(*Definition, string) string { return string(a) }

func TestATenantsNamespacesShareItsTurn(t *testing.T) {
	d := &Definition{Measure: Slots, FairBy: FairByNamespace}
	own := d.placeFor(&Request{Namespace: "acme"})
	if made := d.placeFor(&Request{Namespace: "acme/eng", Delegation: allOf("acme")}); made != own {
		t.Errorf("a namespace that the tenant made waits as %s, and the tenant as %s", made.Caller, own.Caller)
	}
}
