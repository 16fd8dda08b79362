package policy

import (
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
)

// Secrecy knows where requests carry credentials under one State, and so which of its texts are secret.
type Secrecy struct {
	state *State
	// sources holds the headers, query arguments and cookies that the policy takes credentials from.
	sources map[condition.Read]bool
	// scanned returns the objects that scan reads. Some may be of earlier states, whose secrets must stay hidden too.
	scanned func() []Object
	// compared and tables are nil until scan has run.
	compared map[condition.Read]bool
	tables   map[Ref]bool
}

// The parts of a request, as conditions spell them.
const (
	inHeaders = "headers"
	inQuery   = "query"
	inCookies = "cookies"
)

// NewSecrecy returns the Secrecy of s. It is for one goroutine.
func NewSecrecy(s *State) *Secrecy {
	secrecy := &Secrecy{state: s, sources: map[condition.Read]bool{}, scanned: s.FileObjects}
	secrecy.noteSourcesIn(s)
	return secrecy
}

// SecrecyOfChange returns a Secrecy that hides whatever is secret in either state. A change
// that deletes a list together with the rule that looks tokens up in it must not show the list.
func SecrecyOfChange(before, after *State) *Secrecy {
	secrecy := NewSecrecy(after)
	secrecy.noteSourcesIn(before)
	secrecy.scanned = func() []Object {
		former := slices.DeleteFunc(before.FileObjects(), func(object Object) bool {
			record := after.Record(RefOf(object))
			return record != nil && record.Object == object
		})
		return append(former, after.FileObjects()...)
	}
	return secrecy
}

// sourceKinds are the kinds whose objects say where requests carry credentials.
var sourceKinds = append(slices.Clone(methodKinds), KindProxyConfig)

func (s *Secrecy) noteSourcesIn(state *State) {
	for _, kind := range sourceKinds {
		for record := range state.Records(kind) {
			s.noteSources(record.Object)
		}
	}
}

// noteSources takes an object of one of sourceKinds.
func (s *Secrecy) noteSources(object Object) {
	if config, ok := object.(*ProxyConfig); ok {
		for _, name := range config.CredentialHeaders {
			s.sources[readOf(inHeaders, string(name))] = true
		}
		return
	}
	parts := map[string]string{"header": inHeaders, "query": inQuery, "cookie": inCookies}
	for _, source := range object.(authMethod).credentialSources() {
		part, name, _ := strings.Cut(string(source), ":")
		s.sources[readOf(parts[part], name)] = true
	}
}

func readOf(part, name string) condition.Read {
	return condition.Read{Part: part, Name: strings.ToLower(name)}
}

// isCredential reports whether a value is known to be a credential, by its name or by the policy.
func (s *Secrecy) isCredential(read condition.Read) bool {
	read = readOf(read.Part, read.Name)
	short := read.Part != inHeaders && slices.Contains([]string{"sig", "sid", "pwd", "pass", "code"}, read.Name)
	return read.Part != "claims" && (short || NamesCredential(read.Name) || s.sources[read])
}

// identityTokenWords are in the names under which gateways and clients send a token that says who the caller is.
var identityTokenWords = []string{"oidc-data", "ava-user-context", "userinfo", "assertion", "saml", "dpop", "bearer"}

// NamesCredential is NamesSecret, and also holds for identity tokens such as X-Amzn-Oidc-Data. NamesSecret
// cannot take those in: it decides what State.Apply stores, on which all releases must agree.
func NamesCredential(name string) bool {
	name = strings.ReplaceAll(strings.ToLower(name), "_", "-")
	isIdentityToken := slices.ContainsFunc(identityTokenWords, func(word string) bool { return strings.Contains(name, word) })
	return isIdentityToken || name == "x-ms-client-principal" || NamesSecret(name)
}

// quotingHeaders may repeat a URL with its query, or carry a browser's token.
var quotingHeaders = []string{"referer", "x-original-uri", "x-original-url", "x-forwarded-uri", "sec-websocket-protocol"}

// mayBeCredential is wider than isCredential: it also holds where authd cannot tell.
func (s *Secrecy) mayBeCredential(read condition.Read) bool {
	if read.Name == "" || read.Part == inCookies || NamesSecret(read.Name) || s.isCredential(read) {
		return true
	}
	if read.Part != inHeaders {
		return false
	}
	for service := range All[*ExternalAuth](s.state) {
		if slices.ContainsFunc(service.HeadersToSend, func(name HeaderName) bool { return strings.EqualFold(string(name), read.Name) }) {
			return true
		}
	}
	return slices.Contains(quotingHeaders, strings.ToLower(read.Name))
}
