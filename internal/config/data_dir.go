package config

import (
	"errors"
	"reflect"
	"slices"

	"github.com/hashicorp/hcl/v2"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
)

// LoadDataDir returns the data_dir that the files set, or "". It evaluates nothing else,
// so it works in a shell that lacks the secrets which the rest of the config reads.
func LoadDataDir(patterns []string) (string, error) {
	paths, err := expand(patterns)
	if err != nil {
		return "", err
	}
	l := newLoader()
	for _, path := range paths {
		text, err := l.readFile(path)
		if err != nil {
			return "", err
		}
		l.addDataDir(path, text)
	}
	if len(l.errs) == 0 {
		if err := schema.Decode(l.settings, &l.files.Settings); err != nil {
			l.reportAt(l.settings, "", err)
		}
	}
	return string(l.files.Settings.DataDir), errors.Join(l.errs...)
}

func (l *loader) addDataDir(path string, text []byte) {
	const name = "data_dir"
	specs := slices.DeleteFunc(slices.Clone(schema.Specs(reflect.TypeFor[settings.Node]())), func(spec schema.Spec) bool { return spec.Name != name })
	l.eachBody(path, text, func(r *reader, body hcl.Body) {
		content, _, diagnostics := body.PartialContent(&hcl.BodySchema{Attributes: []hcl.AttributeSchema{{Name: name}}})
		l.report(diagnostics)
		r.fill(&l.settings, content, specs)
	})
}
