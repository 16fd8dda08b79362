package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"

	"github.com/hashicorp/go-msgpack/v2/codec"
	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/encryption"
)

// msgpack encodes entries as hashicorp/raft-boltdb does, with which the first release reads them.
var msgpack = new(codec.MsgpackHandle)

func indexKey(index uint64) []byte { return binary.BigEndian.AppendUint64(nil, index) }

// entryHeader is what an entry's checksum and encryption cover beside its data.
func entryHeader(entry *raft.Log) []byte {
	return append(binary.BigEndian.AppendUint64(indexKey(entry.Index), entry.Term), byte(entry.Type))
}

func entryChecksum(entry *raft.Log) []byte {
	return binary.BigEndian.AppendUint32(nil, crc32.Update(crc32.ChecksumIEEE(entryHeader(entry)), crc32.IEEETable, entry.Data))
}

// encodeEntry returns an entry as it is stored, with a CRC in its Extensions.
// The CRC covers the encrypted data, so that damage can be found without the key.
//
// Only commands are encrypted. Raft's own entries hold no more than the members'
// ids and addresses, and leaving those in clear lets Recover work without the key.
func encodeEntry(entry raft.Log, key *encryption.Key) (stored []byte, err error) {
	if entry.Type == raft.LogCommand && key != nil {
		entry.Data = key.Encrypt(entry.Data, entryHeader(&entry))
	}
	entry.Extensions = entryChecksum(&entry)
	err = codec.NewEncoderBytes(&stored, msgpack).Encode(&entry)
	return stored, err
}

// decodeEntry reads what was stored under index. With a nil key, it leaves encrypted data as it is.
func decodeEntry(index, stored []byte, key *encryption.Key) (entry raft.Log, err error) {
	// A decoder of a reader copies the data, which must outlive bbolt's transaction.
	if err := codec.NewDecoder(bytes.NewReader(stored), msgpack).Decode(&entry); err != nil {
		return entry, err
	}
	if !bytes.Equal(index, indexKey(entry.Index)) || !bytes.Equal(entry.Extensions, entryChecksum(&entry)) {
		return entry, errors.New("checksum mismatch")
	}
	entry.Extensions = nil
	if entry.Type == raft.LogCommand && key != nil {
		entry.Data, err = key.Decrypt(entry.Data, entryHeader(&entry))
	}
	return entry, err
}
