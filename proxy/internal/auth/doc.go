// Package auth finds out which of authd's own users sent a request. Package
// provider does the same for callers that an auth block describes.
//
// A [Directory] indexes the users of one version of the policy. It never changes,
// so it needs no lock; only what it knows of issued keys is shared with the next.
// [Directory.Identify] tries these in order, and stops at
// the first credential that is right:
//
//  1. each credential header (Authorization by default): a whole header value, a bearer token or Basic;
//  2. the X-Api-Key header;
//  3. a verified client certificate.
//
// Tokens and issued keys are looked up by their SHA-256. Only a password is slow
// to check, and [Passwords], which lasts as long as the node, bounds that work:
//
//	alreadyVerified    these credentials matched before: no hash, no lock
//	Passwords.join     the same credentials are being checked: wait for that
//	Gate.BeginCheck    reserve a failed login, wait for one, or refuse
//	Passwords.hash     wait for one of the hashers, and check the password
//	Gate.PassCheck     the password was right: the reserved login is not charged
//
// # Invariants
//
//   - An unknown login is checked against a real user's hash, so that timing does not reveal which logins exist.
//   - Of a verified password only a keyed digest is kept, and only until the user's hash changes.
//   - A known credential of the usual size is checked with no allocation, but for a token in a Basic password, which is copied.
package auth
