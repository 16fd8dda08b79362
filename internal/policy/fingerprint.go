package policy

import (
	"crypto/sha256"
	"encoding/binary"
)

// Fingerprint identifies all that a State makes a node enforce. It covers secrets, so it must not be shown to users.
type Fingerprint [sha256.Size]byte

// FingerprintOf hashes every object of s. Nodes compare the result, so it must not change within a feature level.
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
	return Fingerprint(hash.Sum(nil))
}
