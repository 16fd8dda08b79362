package policy

import (
	"crypto/sha256"
	"encoding/binary"
)

// Fingerprint identifies all that a State makes a node enforce. It covers secrets, so it must not be shown to users.
type Fingerprint [sha256.Size]byte

// FingerprintOf hashes every object and revision of s. Nodes compare the result, so it must not change within a feature level.
func FingerprintOf(s *State) Fingerprint {
	hash := sha256.New()
	var head []byte
	for _, kind := range sortedKinds {
		for record := range s.Records(kind) {
			encoded := record.encoding()
			head = append(head[:0], kind...)
			head = binary.BigEndian.AppendUint64(head, record.Born)
			head = binary.BigEndian.AppendUint64(head, uint64(len(encoded)))
			hash.Write(head)
			hash.Write(encoded)
		}
	}
	// The history decides what a rollback does. The first level has none.
	if s.revision > 0 {
		hash.Write(binary.BigEndian.AppendUint64(nil, s.revision))
	}
	for revision := range RevisionsAfter(s, 0) {
		hash.Write(revision.digest())
	}
	return Fingerprint(hash.Sum(nil))
}
