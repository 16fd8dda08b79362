package quota

import "unicode/utf8"

// maxNameSize bounds the text that is kept beside a Key.
const maxNameSize = 256

// namedKey returns the Key and the Name of a charge whose bucket text names.
func namedKey[T string | []byte](d *Definition, text T) (Key, string) {
	key := textKey(text, d.SecretKeys)
	if d.Period == Rolling || d.SecretKeys || key[0] != keyDigest || len(text) > maxNameSize {
		return key, ""
	}
	if name := string(text); utf8.ValidString(name) {
		return key, name
	}
	return key, ""
}

// NameOf returns the Name of a charge whose Key is KeyOf(text).
func (d *Definition) NameOf(text string) string {
	if d.Period == Rolling {
		return ""
	}
	if key, name := namedKey(d, text); name != "" && key == d.KeyOf(text) {
		return name
	}
	return ""
}
