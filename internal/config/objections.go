package config

import (
	"errors"
	"slices"

	"github.com/hashicorp/hcl/v2"
)

// Objection is a fault that an earlier release let pass, such as a list from an empty file. Load refuses it.
// LoadExisting keeps the value that the earlier release read, so that a node whose files are unchanged still starts.
type Objection struct {
	// Err names the file, the line and the cause.
	Err error
	// cause stays the same when the line moves.
	cause string
}

// object records an Objection.
func (r *reader) object(at *hcl.Range, format string, args ...any) {
	if len(r.objections) < maxErrors {
		r.objections = append(r.objections, diagnostic(at, format, args...))
	}
}

// takeObjections returns the objections that r has gathered since the last call. Unless the loader tolerates
// them, they become errors.
func (l *loader) takeObjections(r *reader, prefix string, tolerate bool) (objections []Objection) {
	for _, d := range r.objections {
		objection := Objection{l.files.sources.errorAt(d.Subject, prefix+d.Summary), d.Summary}
		if tolerate {
			objections = append(objections, objection)
		} else {
			l.errs = append(l.errs, objection.Err)
		}
	}
	r.objections = nil
	return objections
}

// CheckNewSettings refuses the objections to f's node settings that known lacks.
func (f *Files) CheckNewSettings(known []Objection) error {
	var errs []error
	for _, objection := range f.SettingsObjections {
		if !slices.ContainsFunc(known, func(old Objection) bool { return old.cause == objection.cause }) {
			errs = append(errs, objection.Err)
		}
	}
	return errors.Join(errs...)
}
