// Package version says which release this binary is.
package version

import "runtime/debug"

// The Makefile sets these at link time.
var (
	number = "0.2.0"
	commit string
)

// Number returns the release, as in "0.1.0".
func Number() string { return number }

// Commit returns the commit that the binary was built from, or "unknown".
func Commit() string {
	if commit != "" {
		return commit
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return setting.Value
			}
		}
	}
	return "unknown"
}
