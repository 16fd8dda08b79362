package config

import (
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// ExpiryWarnings names the first few blocks of which all or a part has expired.
func (f *Files) ExpiryWarnings() (warnings []string) {
	now := wallclock.Now()
	for _, block := range f.Blocks {
		if _, warning := policy.WithoutExpired(block.Object, now); warning != "" && len(warnings) < maxErrors {
			warnings = append(warnings, warning)
		}
	}
	return warnings
}

// unexpired returns what a cluster would take of objects now.
func unexpired(objects []policy.Object) (rest []policy.Object) {
	now := wallclock.Now()
	for _, object := range objects {
		if object, _ := policy.WithoutExpired(object, now); object != nil {
			rest = append(rest, object)
		}
	}
	return rest
}
