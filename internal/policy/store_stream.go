package policy

import (
	"bufio"
	"bytes"
	"encoding/json"
	"io"
	"iter"
	"slices"

	"github.com/authd-proxy/authd/internal/pace"
)

// Encode writes s as a snapshot stores it: as a storedState. It writes one object at a
// time, since the whole can be tens of megabytes. Every call writes the same bytes.
func (s *State) Encode(w io.Writer) error {
	out := newJSONStream(w)
	out.state(s.shared(), s.local())
	out.text("\n")
	return out.flush()
}

// state writes a layer, with the local one inside it unless that is nil.
func (out *jsonStream) state(s, local *State) {
	out.beginObject(storedState{
		Format: format, Version: s.version, Salt: s.salt, ForgottenUpTo: s.forgottenUpTo, Revision: s.revision,
		Replication: s.replication, RevisionShift: s.revisionShift,
	})
	writeList(out, "records", s.storedRecords(), out.value)
	writeList(out, "files", s.fileMarks(), out.value)
	if s.history.revisions.Len() > 0 {
		writeList(out, "history", RevisionsAfter(s, 0), out.revision)
	}
	if local != nil {
		out.text(`,"local":`)
		out.state(local, nil)
	}
	out.text("}")
}

func (s *State) storedRecords() iter.Seq[any] {
	return func(yield func(any) bool) {
		var stored storedRecord
		for _, info := range kinds {
			for record := range s.Records(info.Kind) {
				stored = storedRecord{info.Kind, record.Version, record.Born, record.encoding()}
				if !yield(&stored) {
					return
				}
			}
		}
	}
}

func (s *State) fileMarks() iter.Seq[any] {
	return func(yield func(any) bool) {
		for _, mark := range s.files.All() {
			if !yield(mark) {
				return
			}
		}
	}
}

// jsonStream writes JSON in parts. It keeps the first error for flush.
type jsonStream struct {
	w       *bufio.Writer
	part    bytes.Buffer
	encoder *json.Encoder
	err     error
}

func newJSONStream(w io.Writer) *jsonStream {
	out := &jsonStream{w: bufio.NewWriterSize(w, 64<<10)}
	out.encoder = json.NewEncoder(&out.part)
	return out
}

func (out *jsonStream) text(text string) {
	_, _ = out.w.WriteString(text) // Flush returns the error
}

func (out *jsonStream) value(value any) { out.encode(value, "\n") }

// beginObject writes a struct that has some field, and leaves it open for more.
func (out *jsonStream) beginObject(fields any) { out.encode(fields, "}\n") }

func (out *jsonStream) encode(value any, cut string) {
	out.part.Reset()
	if out.err == nil {
		out.err = out.encoder.Encode(value)
	}
	_, _ = out.w.Write(bytes.TrimSuffix(out.part.Bytes(), []byte(cut))) // Flush returns the error
}

func (out *jsonStream) revision(r *Revision) {
	out.beginObject(r.withoutObjects())
	if r.Objects != nil {
		writeList(out, "objects", slices.Values(r.Objects), func(object RevisedObject) { out.value(object) })
	}
	out.text("}")
}

// writeList adds a field to the open object.
func writeList[T any](out *jsonStream, name string, items iter.Seq[T], write func(T)) {
	out.text(`,"` + name + `":[`)
	separator := ""
	for item := range items {
		pace.Yield()
		out.text(separator)
		write(item)
		separator = ","
	}
	out.text("]")
}

func (out *jsonStream) flush() error {
	if out.err != nil {
		return out.err
	}
	return out.w.Flush()
}
