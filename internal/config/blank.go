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

// PolicyFiles returns the names of the files that hold a policy block.
func (f *Files) PolicyFiles() (names []string) {
	for _, block := range f.Blocks {
		if name := block.Value.At.Filename; len(names) == 0 || names[len(names)-1] != name {
			names = append(names, name)
		}
	}
	return names
}
