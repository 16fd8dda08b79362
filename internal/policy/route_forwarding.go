package policy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/schema"
)

// Forwarding holds the settings that a user's own routes inherit from the user.
type Forwarding struct {
	StripPrefixParts    *uint8       `json:"strip_prefix_parts,omitzero"`
	KeepEmptySegments   *bool        `json:"keep_empty_segments,omitzero" level:"2"`
	RequestHeaders      Headers      `json:"request_headers,omitzero"`
	ResponseHeaders     Headers      `json:"response_headers,omitzero"`
	KeepOriginalHost    *bool        `json:"keep_original_host,omitzero"`
	ForwardCredentials  *bool        `json:"forward_credentials,omitzero"`
	RewriteLocation     *bool        `json:"rewrite_location,omitzero" level:"2"`
	RetryNonIdempotent  *bool        `json:"retry_non_idempotent,omitzero"`
	MaxBodySize         *schema.Size `json:"max_body_size,omitzero"`
	DumpRequestOnErrors *bool        `json:"dump_request_on_errors,omitzero"`
}

// Enabled reports whether an optional setting is given and true.
func Enabled(setting *bool) bool { return setting != nil && *setting }

func (f *Forwarding) validateHeaders() error {
	return cmp.Or(
		schema.Within("request_headers", f.RequestHeaders.validate()),
		schema.Within("response_headers", f.ResponseHeaders.validate()),
	)
}

// withDefaultsFrom returns f with what it leaves out taken from base.
func (f Forwarding) withDefaultsFrom(base Forwarding) Forwarding {
	return Forwarding{
		StripPrefixParts:    cmp.Or(f.StripPrefixParts, base.StripPrefixParts),
		KeepEmptySegments:   cmp.Or(f.KeepEmptySegments, base.KeepEmptySegments),
		RequestHeaders:      f.RequestHeaders.withDefaultsFrom(base.RequestHeaders),
		ResponseHeaders:     f.ResponseHeaders.withDefaultsFrom(base.ResponseHeaders),
		KeepOriginalHost:    cmp.Or(f.KeepOriginalHost, base.KeepOriginalHost),
		ForwardCredentials:  cmp.Or(f.ForwardCredentials, base.ForwardCredentials),
		RewriteLocation:     cmp.Or(f.RewriteLocation, base.RewriteLocation),
		RetryNonIdempotent:  cmp.Or(f.RetryNonIdempotent, base.RetryNonIdempotent),
		MaxBodySize:         cmp.Or(f.MaxBodySize, base.MaxBodySize),
		DumpRequestOnErrors: cmp.Or(f.DumpRequestOnErrors, base.DumpRequestOnErrors),
	}
}

// HeaderName is the name of a header, in the form that indexes an http.Header.
type HeaderName string

// Parse implements schema.Parser.
func (n *HeaderName) Parse(text string) error {
	*n = HeaderName(http.CanonicalHeaderKey(text))
	if text == "" {
		return nil
	}
	return validateHeaderName(text)
}

func validateHeaderName(name string) error {
	if !httpguts.ValidHeaderFieldName(name) || len(name) > maxNameSize {
		return fmt.Errorf("%.80q is not the name of a header", name)
	}
	return nil
}

// Headers maps a header to the Template that replaces it. Null or an empty value removes it.
type Headers map[string]string

// framingHeaders lists the headers that say where a message ends or what its connection carries.
var framingHeaders = []string{"Connection", "Content-Length", "Te", "Trailer", "Transfer-Encoding", "Upgrade"}

func (h Headers) validate() error {
	return h.validateBy(func(text string) error {
		_, err := ParseTemplate(text)
		return err
	})
}

func (h Headers) validateBy(validateValue func(string) error) error {
	seen := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(h)) {
		canonical := http.CanonicalHeaderKey(name)
		err := validateValue(h[name])
		switch {
		case seen[canonical] != "":
			err = fmt.Errorf("the name is the same header as %q", seen[canonical])
		case slices.Contains(framingHeaders, canonical):
			err = errors.New("authd sets this header itself, for each connection")
		case canonical == "Host" && !strings.Contains(h[name], "{{") && !httpguts.ValidHostHeader(h[name]):
			err = fmt.Errorf("%.80q is not a host", h[name])
		}
		if err = cmp.Or(validateHeaderName(name), err); err != nil {
			return schema.Within(name, err)
		}
		seen[canonical] = name
	}
	return nil
}

func (h Headers) withDefaultsFrom(base Headers) Headers {
	if len(base) == 0 {
		return h
	}
	merged := Headers{}
	for _, layer := range []Headers{base, h} {
		for name, value := range layer {
			merged[http.CanonicalHeaderKey(name)] = value
		}
	}
	return merged
}

// RedactedEntry implements schema.SensitiveMap. A value made only of placeholders holds no secret.
func (h Headers) RedactedEntry(name string) string {
	template, _ := ParseTemplate(h[name])
	if NamesSecret(name) && slices.ContainsFunc(template, func(p TemplatePart) bool { return p.Placeholder == "" }) {
		return schema.Keep
	}
	return h[name]
}

// NamesSecret reports whether a header or query argument with this name is likely to carry a credential.
func NamesSecret(name string) bool {
	name = strings.ToLower(name)
	words := []string{"authoriz", "authentic", "cookie", "token", "key", "secret", "passw", "credential", "signature", "session", "jwt"}
	return strings.HasSuffix(name, "auth") || slices.ContainsFunc(words, func(word string) bool { return strings.Contains(name, word) })
}
