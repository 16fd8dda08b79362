package auth

import (
	"encoding/binary"
	"strings"

	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/internal/policy"
)

// add and remove change d, which must not be shared yet. remove must undo all that add does.
func (d *Directory) add(batch *persistent.Batch, a *account) {
	user := a.user
	d.accounts.Set(batch, user.Name, a)
	for _, token := range user.Tokens {
		d.byToken.Set(batch, keyOf(token.Sum()), a)
	}
	for _, token := range user.NamedTokens {
		d.byToken.Set(batch, keyOf(policy.Token(token.SHA256).Sum()), a.withToken(token))
	}
	for _, value := range user.HeaderValues {
		d.byHeaderValue.Set(batch, keyOf(value.Sum()), a)
	}
	// A disabled user's login is treated as an unknown one, so the time of a refusal says nothing of the password.
	if (a.password != nil || user.Passwordless) && !user.Disabled {
		persistent.Edit(&d.byLogin, batch, user.Login(), func(sharing *persistent.List[*account]) {
			sharing.Insert(batch, a, func(a, b *account) int { return strings.Compare(a.user.Name, b.user.Name) })
		})
	}
	// A disabled user keeps the subject, or the certificate would fall to a user with a broader one.
	if user.MTLS != nil {
		d.bySubject.Set(batch, string(subjectKey(nil, *user.MTLS)), a)
	}
	if a.password != nil {
		d.decoys.Set(batch, keyOf(Hash(user.Name)), a.password)
	}
}

func (d *Directory) remove(batch *persistent.Batch, user *policy.User) {
	d.accounts.Delete(batch, user.Name)
	for _, token := range user.Tokens {
		d.byToken.Delete(batch, keyOf(token.Sum()))
	}
	for _, token := range user.NamedTokens {
		d.byToken.Delete(batch, keyOf(policy.Token(token.SHA256).Sum()))
	}
	for _, value := range user.HeaderValues {
		d.byHeaderValue.Delete(batch, keyOf(value.Sum()))
	}
	persistent.Edit(&d.byLogin, batch, user.Login(), func(sharing *persistent.List[*account]) {
		sharing.Remove(batch, func(a *account) bool { return a.user == user })
	})
	if user.MTLS != nil {
		d.bySubject.Delete(batch, string(subjectKey(nil, *user.MTLS)))
	}
	d.decoys.Delete(batch, keyOf(Hash(user.Name)))
}

func keyOf(sum digest) string { return string(sum[:]) }

// find returns the account that an index has for a digest, or nil.
func find(index persistent.Map[*account], sum digest) *account {
	a, _ := index.GetBytes(sum[:])
	return a
}

// subjectKey appends each part of a subject after its length, since a certificate's parts may hold any bytes.
func subjectKey(key []byte, subject policy.Subject) []byte {
	for _, part := range [...]string{subject.CommonName, subject.Organization, subject.OrganizationalUnit} {
		key = binary.AppendUvarint(key, uint64(len(part)))
		key = append(key, part...)
	}
	return key
}

// subjectOwner returns the user whose mtls block is exactly subject, or nil.
func (d *Directory) subjectOwner(subject policy.Subject) *account {
	var scratch [usualCredentialSize]byte
	a, _ := d.bySubject.GetBytes(subjectKey(scratch[:0], subject))
	return a
}
