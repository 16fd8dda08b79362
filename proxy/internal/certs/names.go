package certs

import (
	"crypto/tls"
	"slices"
	"strings"
)

// nameIndex holds certificates by each of their names, in lower case and with wildcards as they are
// written. The empty name has them all. Each list is in the order of the settings.
type nameIndex map[string][]*tls.Certificate

func indexNames(all []tls.Certificate) nameIndex {
	index := nameIndex{}
	for i := range all {
		names := append([]string{""}, all[i].Leaf.DNSNames...)
		for _, address := range all[i].Leaf.IPAddresses {
			names = append(names, address.String())
		}
		for _, name := range names {
			name = strings.ToLower(name)
			index[name] = append(index[name], &all[i])
		}
	}
	return index
}

// candidates returns the certificates for exactly host, and then the wildcards that cover it.
func (index nameIndex) candidates(host string) []*tls.Certificate {
	_, domain, found := strings.Cut(host, ".")
	if !found {
		return index[host]
	}
	return slices.Concat(index[host], index["*."+domain])
}

// unknownName has no certificate, so crypto/tls sends the alert "unrecognized name". It
// resumes no session, since that would need no certificate.
var unknownName = &tls.Config{SessionTicketsDisabled: true}

// configForName returns the configuration for a client that asks for host.
func (s *Store) configForName(host string) *tls.Config {
	loaded := s.loaded.Load()
	if !s.settings.StrictSNI || (host != "" && len(loaded.names.candidates(host)) > 0) {
		return loaded.config
	}
	if s.settings.ACME != nil && slices.Contains(s.settings.ACME.Hosts, host) {
		return loaded.config
	}
	return unknownName
}
