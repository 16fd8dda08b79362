package config

import (
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// BindOverrides binds the overrides among objects, which Objects returned, to their quotas in the files or in
// state. It gives each of their blocks the name that it is stored under, or else an Unbound error.
func (f *Files) BindOverrides(state *policy.State, objects []policy.Object) {
	binder := policy.NewOverrideBinder(state, objects, wallclock.Now())
	for i, object := range objects {
		o, isOverride := object.(*policy.QuotaOverride)
		if !isOverride {
			continue
		}
		block := &f.Blocks[i]
		block.Unbound = nil
		if rejection := binder.Bind(o); rejection != nil {
			block.Unbound = f.sources.errorAt(block.Value.Locate(rejection.Field), rejection.Error())
		}
		block.Ref = policy.RefOf(o)
	}
}
