// Package config reads HCL and JSON files into node settings and policy, and prints policy as HCL.
package config

import (
	"crypto/sha256"
	"errors"
	"hash"
	"reflect"

	"github.com/hashicorp/hcl/v2"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/textfile"
)

// Files is the content of a set of config files. Each block is valid by itself; Check validates them together.
type Files struct {
	Settings settings.Node
	// HasSettings is false for files that hold only policy.
	HasSettings bool
	Blocks      []Block
	// Fingerprint differs if any text that was read differs, that of file() included.
	Fingerprint [sha256.Size]byte

	sources sources
}

// Block is one policy object in a file.
type Block struct {
	Ref policy.Ref
	// Value is the block as it was written, with its secrets in the clear.
	Value schema.Value
	// Object is valid, and not yet sealed.
	Object policy.Object
}

// maxErrors bounds the errors reported at once.
const maxErrors = 10

type loader struct {
	files Files
	// settings gathers the node settings of all the files. finish decodes them.
	settings schema.Value
	// seen holds where each policy object was defined, to report a duplicate.
	seen map[policy.Ref]*hcl.Range
	// digest covers the path and text of every file read so far, and becomes the Fingerprint.
	digest hash.Hash
	errs   []error
}

// Load reads files, directories and globs. Its error names the file, line and cause of each problem.
func Load(patterns []string) (*Files, error) {
	paths, err := expand(patterns)
	if err != nil {
		return nil, err
	}
	l := newLoader()
	for _, path := range paths {
		if text, err := l.readFile(path); err != nil {
			l.errs = append(l.errs, err)
		} else {
			l.add(path, text)
		}
	}
	return l.finish()
}

// Parse reads text, which is UTF-8, as if it were the only file and were called name.
func Parse(name string, text []byte) (*Files, error) {
	l := newLoader()
	l.add(name, text)
	return l.finish()
}

func newLoader() *loader {
	return &loader{
		files:    Files{sources: sources{}},
		settings: schema.Value{Kind: schema.Record},
		seen:     map[policy.Ref]*hcl.Range{},
		digest:   sha256.New(),
	}
}

func (l *loader) readFile(path string) ([]byte, error) {
	text, err := textfile.Read(path)
	l.digest.Write(append([]byte(path), 0))
	l.digest.Write(text)
	return text, err
}

func (l *loader) add(path string, text []byte) {
	l.files.sources[path] = text
	body, diagnostics := parse(path, text)
	if diagnostics.HasErrors() {
		// Report only the first syntax error, since the others mostly result from it.
		l.report(diagnostics[:1])
		return
	}
	r := newReader(path, l.readFile)
	specs := schema.Specs(reflect.TypeFor[settings.Node]())
	content := r.content(body, specs, policyHeaders())
	r.fill(&l.settings, content, specs)
	for _, block := range content.Blocks {
		if kinds := kindsOf(block.Type); kinds != nil {
			l.addBlock(r, block, kinds)
		}
	}
	l.report(r.diagnostics)
}

func (l *loader) addBlock(r *reader, block *hcl.Block, kinds []policy.KindInfo) {
	before := len(r.diagnostics)
	kind, value := r.object(block, kinds)
	if len(r.diagnostics) > before {
		return
	}
	name, _ := value.Get("name")
	object, err := policy.Decode(kind, value)
	if err != nil {
		l.reportAt(value, policy.Ref{Kind: kind, Name: name.Text}.String()+": ", err)
		return
	}
	ref := policy.RefOf(object)
	if first := l.seen[ref]; first != nil {
		r.failDuplicate(ref.String(), value.At, first)
		return
	}
	l.seen[ref] = value.At
	l.files.Blocks = append(l.files.Blocks, Block{ref, value, object})
}

func (l *loader) finish() (*Files, error) {
	if len(l.errs) == 0 {
		err := schema.Decode(l.settings, &l.files.Settings)
		if err == nil {
			err = l.files.Settings.Validate()
		}
		if err != nil {
			l.reportAt(l.settings, "", err)
		}
	}
	if len(l.errs) > 0 {
		return nil, errors.Join(l.errs[:min(len(l.errs), maxErrors)]...)
	}
	l.files.HasSettings = len(l.settings.Fields) > 0
	l.digest.Sum(l.files.Fingerprint[:0])
	return &l.files, nil
}

func (l *loader) reportAt(value schema.Value, prefix string, err error) {
	l.errs = append(l.errs, l.files.sources.errorAt(value.Locate(schema.AsError(err).Path), prefix+err.Error()))
}

func (l *loader) report(diagnostics hcl.Diagnostics) {
	for _, d := range diagnostics[:min(len(diagnostics), maxErrors)] {
		l.errs = append(l.errs, l.files.sources.diagnose(d))
	}
}

// Objects returns the policy in the files, sealed by sealer.
func (f *Files) Objects(sealer *policy.Sealer) ([]policy.Object, error) {
	objects := make([]policy.Object, len(f.Blocks))
	for i, block := range f.Blocks {
		// Decode a fresh copy: sealing replaces a password with its hash, and block.Object must keep the original.
		object, err := policy.Decode(block.Ref.Kind, block.Value)
		if err != nil {
			return nil, err
		}
		sealer.Seal(object)
		objects[i] = object
	}
	return objects, nil
}

// Check validates the files as the whole policy of a cluster, including the references between objects.
func (f *Files) Check() error {
	objects, err := f.Objects(policy.NewCheckingSealer())
	if err != nil {
		return err
	}
	if err := policy.Check(objects); err != nil {
		return f.Explain(err)
	}
	return nil
}

// Explain adds the file and line to an error about the files' policy, if one of their blocks caused it.
func (f *Files) Explain(rejection *policy.Error) error {
	for _, block := range f.Blocks {
		if block.Ref == rejection.Ref {
			return f.sources.errorAt(block.Value.Locate(rejection.Field), rejection.Error())
		}
	}
	return rejection
}
