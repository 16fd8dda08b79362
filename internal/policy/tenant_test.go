package policy

import "testing"

func TestAQuotaInATenantsOwnNamespaceCountsForThatTenant(t *testing.T) {
	state := NewState()
	var view *View
	write := func(want string, objects ...Object) {
		t.Helper()
		var command Command
		for _, object := range objects {
			command.Changes = append(command.Changes, Put(object))
		}
		var result Result
		state, result = state.Apply(command)
		if result.Err != nil {
			t.Fatal(result.Err)
		}
		view = Compile(state, view)
		if got := view.Definition(Ref{KindRateLimit, "own"}).Tenant; got != want {
			t.Fatalf("the tenant is %q, want %q", got, want)
		}
	}
	namespace := func(name, delegatedTo string) *Namespace {
		n := &Namespace{Name: name}
		n.DelegatedTo = delegatedTo
		return n
	}
	own := &RateLimit{Rate: 1}
	own.Name = "own"
	own.Path = "eu/acme/eng/web/"
	own.DelegatedTo = "eu/acme/eng/web"
	write("eu/acme", namespace("eu", ""), namespace("eu/acme", ""), namespace("eu/acme/eng", "eu/acme"), namespace("eu/acme/eng/web", "eu/acme/eng"), own)
	write("eu/acme/eng", namespace("eu/acme/eng", ""))
}
