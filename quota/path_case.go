package quota

import "github.com/authd-proxy/authd/internal/pathcase"

// NewCaselessSet is NewSet for quotas and exemptions whose paths match in any letter case.
func NewCaselessSet(definitions []*Definition, exempt Exemptions) *Set {
	return newSet(definitions, exempt, true)
}

// foldExemptions returns exempt in the form in which the set compares it.
func (s *Set) foldExemptions(exempt Exemptions) Exemptions {
	if s.caseless {
		return Exemptions{foldAll(exempt.Relative), foldAll(exempt.Absolute)}
	}
	return exempt
}

func foldAll(paths []string) []string {
	folded := make([]string, len(paths))
	for i, path := range paths {
		folded[i] = pathcase.Fold(path)
	}
	return folded
}

// fold returns a path, or a namespace as the start of one, in the form in which the set compares it.
func (s *Set) fold(path string) string {
	if s.caseless {
		return pathcase.Fold(path)
	}
	return path
}

// pathOf returns the path of r in the form in which the set compares it.
func (s *Set) pathOf(r *Request) string {
	return RelativePath(s.fold(r.Path), s.fold(r.RouteNamespace))
}
