package config

import "github.com/authd-proxy/authd/internal/policy"

// AddsCredential reports whether a revision gives an object a secret, or a caller a way or more time to sign in, that it lacked.
func (d Differ) AddsCredential(revised policy.RevisedObject) bool {
	before, after, err := revised.Objects()
	switch {
	case err != nil || after == nil:
		return false
	case policy.AdmitsMore(before, after):
		return true
	case revised.Kind == policy.KindList || revised.Kind == policy.KindMap:
		return d.Secrecy.HoldsSecrets(revised.Ref) && policy.AddsEntries(before, after)
	}
	var old []maskedText
	if before != nil {
		old = d.mask(before).maskedTexts()
	}
	return len(missingFrom(old, d.mask(after).maskedTexts())) > 0
}
