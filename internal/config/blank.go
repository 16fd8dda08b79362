package config

import (
	"bytes"
	"slices"
)

// BlankFiles returns the names of the files that hold nothing but white space, in order.
func (f *Files) BlankFiles() (names []string) {
	for name, text := range f.sources {
		if len(bytes.TrimSpace(text)) == 0 {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}
