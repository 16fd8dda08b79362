package auth

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"strings"
)

// A token or an issued key may be sent as the Basic password beside its user's name, as git clients do.

// passwordOwner returns the user whom password lets in as a token, or nil.
func (d *Directory) passwordOwner(login, password []byte) *account {
	a := d.tokenHolder(sha256.Sum256(password)).ifAdmitted()
	if a == nil || (string(login) != a.user.Name && string(login) != a.user.Login()) {
		return nil
	}
	return d.noteUse(a)
}

// TokenAsPassword returns the password in a header's value, if the value holds Basic credentials whose
// password is a user's token or an issued key. The token need not be valid any more, or be that user's.
func (d *Directory) TokenAsPassword(value string) (token string, found bool) {
	scheme, encoded := cutScheme(value)
	if !strings.EqualFold(scheme, "Basic") || len(value) > maxCredentialSize {
		return "", false
	}
	var text, decoded [usualCredentialSize]byte
	pair, err := base64.RawStdEncoding.AppendDecode(decoded[:0], appendBase64Digits(text[:0], encoded))
	_, password, _ := bytes.Cut(pair, []byte(":"))
	if err != nil || len(password) == 0 {
		return "", false
	}
	if sum := sha256.Sum256(password); d.tokenHolder(sum) == nil && !d.isExpiredKey(sum) {
		return "", false
	}
	return string(password), true
}
