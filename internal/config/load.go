// Package config reads HCL and JSON files into node settings and policy, and prints policy as HCL.
package config

import (
	"crypto/sha256"
	"errors"
	"fmt"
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
	// SettingsObjections is empty unless the files come from LoadExisting.
	SettingsObjections []Objection
	// Warnings name what is valid, but probably not meant.
	Warnings []string
	// MissingInputs holds the calls of env() and file() that got a placeholder. See LoadWithPlaceholders.
	MissingInputs []string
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
	// Objections is empty unless the block comes from LoadExisting.
	Objections []Objection
	// Unbound is why BindOverrides could not bind the block, which then must not be written.
	Unbound error
}

// maxErrors bounds the errors reported at once.
const maxErrors = 10

// These bound all the files of one config together, and so the memory that reading them takes.
const (
	// maxTotalSize includes each read by file().
	maxTotalSize = 256 << 20
	maxBlocks    = 500_000
	maxValues    = 4_000_000
)

type loader struct {
	files Files
	// settings gathers the node settings of all the files. finish decodes them.
	settings schema.Value
	// seen holds where each policy object was defined, to report a duplicate.
	seen map[policy.Ref]*hcl.Range
	// digest covers the path and text of every file read so far, and becomes the Fingerprint.
	digest hash.Hash
	errs   []error
	// tolerant keeps objections from being errors.
	tolerant bool
	// placeholders is nil if a missing input is an error.
	placeholders *placeholders
	// size and values are what has been read so far, for maxTotalSize and maxValues.
	size, values int
}

// Load reads files, directories and globs. Its error names the file, line and cause of each problem.
func Load(patterns []string) (*Files, error) { return newLoader().load(patterns) }

// LoadExisting is Load for files that an earlier release may have accepted. The caller must refuse each Objection
// to something that has changed.
func LoadExisting(patterns []string) (*Files, error) {
	l := newLoader()
	l.tolerant = true
	return l.load(patterns)
}

func (l *loader) load(patterns []string) (*Files, error) {
	paths, err := expand(patterns)
	if err != nil {
		return nil, err
	}
	for _, path := range paths {
		if l.isFull() {
			break
		}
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
	var text []byte
	var err error
	if l.size <= maxTotalSize {
		text, err = textfile.Read(path)
		l.size += len(text)
	}
	if l.size > maxTotalSize {
		return nil, fmt.Errorf("%s: the files of one config cannot be larger than %d MiB together", path, maxTotalSize>>20)
	}
	l.digest.Write(append([]byte(path), 0))
	l.digest.Write(text)
	return text, err
}

// isFull reports whether reading on would be useless, or would take too much memory.
func (l *loader) isFull() bool {
	return len(l.errs) >= maxErrors || l.values > maxValues || len(l.files.Blocks) > maxBlocks
}

// eachBody parses a file piece by piece, and passes each to read.
func (l *loader) eachBody(path string, text []byte, read func(*reader, hcl.Body)) {
	l.files.sources[path] = text
	r := newReader(path, l.readFile)
	r.placeholders = l.placeholders
	earlier := len(l.errs)
	for p := range split(path, text) {
		body, diagnostics := parse(path, p)
		if diagnostics.HasErrors() {
			// Report only the first syntax error, since the file's other errors mostly result from it.
			l.errs = l.errs[:earlier]
			l.report(diagnostics[:1])
			return
		}
		r.text = p.text
		r.values = l.values
		r.diagnostics = nil
		read(r, body)
		l.values = r.values
		l.report(r.diagnostics)
		if l.isFull() {
			return
		}
	}
	l.files.Warnings = append(l.files.Warnings, r.warnings...)
}

func (l *loader) add(path string, text []byte) {
	specs := schema.Specs(reflect.TypeFor[settings.Node]())
	l.eachBody(path, text, func(r *reader, body hcl.Body) {
		content := r.content(body, specs, policyHeaders())
		r.inPolicy = false
		r.fill(&l.settings, content, specs)
		l.files.SettingsObjections = append(l.files.SettingsObjections, l.takeObjections(r, "", l.tolerant)...)
		r.inPolicy = true
		for _, block := range content.Blocks {
			if kinds := kindsOf(block.Type); kinds != nil && len(l.errs) < maxErrors {
				l.addBlock(r, block, kinds)
			}
		}
	})
}

func (l *loader) addBlock(r *reader, block *hcl.Block, kinds []policy.KindInfo) {
	before := len(r.diagnostics)
	kind, value := r.policyBlock(block, kinds)
	if len(r.diagnostics) > before || r.values > maxValues {
		r.objections = nil
		return
	}
	prefix := policy.RefOfValue(kind, value).String() + ": "
	var object policy.Object
	err := l.placeholders.fit(&value, func() (err error) {
		object, err = policy.DecodeExisting(kind, value)
		return err
	})
	switch {
	case err != nil && len(r.objections) > 0:
		// An objection names the cause of which err is probably the effect.
		l.takeObjections(r, prefix, false)
		return
	case err != nil:
		l.reportAt(value, prefix, err)
		return
	}
	if err := policy.CheckNew(object); err != nil {
		r.object(value.Locate(schema.AsError(err).Path), "%v", err)
	}
	objections := l.takeObjections(r, prefix, l.tolerant)
	ref := policy.RefOf(object)
	if first := l.seen[ref]; first != nil {
		r.failDuplicate(ref.String(), value.At, first)
		return
	}
	l.seen[ref] = value.At
	l.files.Blocks = append(l.files.Blocks, Block{Ref: ref, Value: value, Object: object, Objections: objections})
}

func (l *loader) finish() (*Files, error) {
	switch {
	case len(l.files.Blocks) > maxBlocks:
		return nil, fmt.Errorf("one config cannot hold more than %d policy blocks", maxBlocks)
	case l.values > maxValues:
		return nil, fmt.Errorf("one config cannot hold more than %d values, the entries of list files included", maxValues)
	}
	if len(l.errs) == 0 {
		if err := l.placeholders.fit(&l.settings, l.decodeSettings); err != nil {
			// An objection may be the cause.
			if objections := l.files.CheckNewSettings(nil); objections != nil {
				l.errs = append(l.errs, objections)
			}
			l.reportAt(l.settings, "", err)
		}
	}
	if len(l.errs) > 0 {
		return nil, errors.Join(l.errs[:min(len(l.errs), maxErrors)]...)
	}
	l.files.HasSettings = len(l.settings.Fields) > 0
	l.files.MissingInputs = l.placeholders.missingInputs()
	l.digest.Sum(l.files.Fingerprint[:0])
	return &l.files, nil
}

func (l *loader) decodeSettings() error {
	l.files.Settings = settings.Node{}
	if err := schema.Decode(l.settings, &l.files.Settings); err != nil {
		return err
	}
	return l.files.Settings.Validate()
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
		object, err := policy.DecodeExisting(block.Ref.Kind, block.Value)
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
	f.BindOverrides(policy.NewState(), objects)
	for _, block := range f.Blocks {
		if block.Unbound != nil {
			return block.Unbound
		}
	}
	if err := policy.Check(unexpired(objects)); err != nil {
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
