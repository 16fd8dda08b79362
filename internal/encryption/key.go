// Package encryption encrypts what a node stores: log entries, snapshots, backups
// and the small files that hold secrets. Each node encrypts for itself. Peers
// exchange clear data inside TLS, so they need not agree on a key at any moment.
//
// The cipher is XChaCha20-Poly1305 with a random nonce, which is long enough never
// to repeat. Its key, and the key's public id, come from the configured secret by
// HKDF-SHA256. An encrypted message is:
//
//	magic | key id | nonce | ciphertext | tag
//
// The id tells a wrong key from damage. Each message is also bound to a purpose,
// such as its place in the log, so that one cannot be passed off as another.
package encryption

import (
	"bytes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"

	"golang.org/x/crypto/chacha20poly1305"
)

const (
	// magic ends with the format's version. Nothing that is stored in clear starts with a zero byte.
	magic      = "\x00enc\x01"
	idSize     = 8
	prefixSize = len(magic) + idSize
	// overhead is how much longer a message is than its clear text.
	overhead = prefixSize + chacha20poly1305.NonceSizeX + chacha20poly1305.Overhead
)

// ErrAltered means that a message is not what the key encrypted.
var ErrAltered = errors.New("the encrypted data is truncated or was altered")

// Key is one encryption key. A nil Key leaves data in clear.
type Key struct {
	// prefix is the magic and the id, with which each message starts.
	prefix []byte
	aead   cipher.AEAD
}

func newKey(secret string) (*Key, error) {
	derived, err := hkdf.Key(sha256.New, []byte(secret), nil, "authd encryption at rest", idSize+chacha20poly1305.KeySize)
	if err != nil {
		return nil, err
	}
	aead, err := chacha20poly1305.NewX(derived[idSize:])
	if err != nil {
		return nil, err
	}
	return &Key{prefix: append([]byte(magic), derived[:idSize]...), aead: aead}, nil
}

// ID names the key without revealing it. It is empty for a nil Key.
func (k *Key) ID() string {
	if k == nil {
		return ""
	}
	return hex.EncodeToString(k.prefix[len(magic):])
}

// Encrypt returns the message that holds text.
func (k *Key) Encrypt(text, purpose []byte) []byte {
	if k == nil {
		return text
	}
	message := make([]byte, prefixSize+k.aead.NonceSize(), len(text)+overhead)
	copy(message, k.prefix)
	nonce := message[prefixSize:]
	_, _ = rand.Read(nonce) // it never fails
	return k.aead.Seal(message, nonce, text, purpose)
}

// Decrypt returns the text in a message that Encrypt made for the same purpose.
func (k *Key) Decrypt(message, purpose []byte) ([]byte, error) {
	if k == nil {
		return message, nil
	}
	rest, ok := bytes.CutPrefix(message, k.prefix)
	if !ok || len(message) < overhead {
		return nil, ErrAltered
	}
	text, err := k.aead.Open(nil, rest[:k.aead.NonceSize()], rest[k.aead.NonceSize():], purpose)
	if err != nil {
		return nil, ErrAltered
	}
	return text, nil
}

// KeyID returns the id of the key that data is encrypted with, or "" if it is in clear.
func KeyID(data []byte) string {
	if len(data) < prefixSize || !bytes.HasPrefix(data, []byte(magic)) {
		return ""
	}
	return hex.EncodeToString(data[len(magic):prefixSize])
}
