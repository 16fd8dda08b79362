package policy

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/schema"
)

// Template is a header's value, with placeholders such as {{user}}.
type Template []TemplatePart

// TemplatePart is a placeholder or, if that is empty, plain text.
type TemplatePart struct {
	Placeholder Placeholder
	// Text is also what follows the colon in a placeholder such as {{claim:email}}.
	Text string
}

// Placeholder names something that differs from request to request.
type Placeholder string

// The placeholders. One that ends in a colon takes a name.
const (
	PlaceUser      Placeholder = "user"
	PlaceNamespace Placeholder = "namespace"
	PlaceRoles     Placeholder = "roles"
	PlaceClaim     Placeholder = "claim:"
	PlaceAddress   Placeholder = "address"
	PlaceHost      Placeholder = "host"
	PlaceRoute     Placeholder = "route"

	PlaceCertSubject     Placeholder = "client_cert_subject"
	PlaceCertIssuer      Placeholder = "client_cert_issuer"
	PlaceCertFingerprint Placeholder = "client_cert_fingerprint"
	PlaceCertSerial      Placeholder = "client_cert_serial"
	PlaceCertDNSNames    Placeholder = "client_cert_dns_names"
)

var placeholders = []Placeholder{
	PlaceUser, PlaceNamespace, PlaceRoles, PlaceClaim, PlaceAddress, PlaceHost, PlaceRoute,
	PlaceCertSubject, PlaceCertIssuer, PlaceCertFingerprint, PlaceCertSerial, PlaceCertDNSNames,
}

// placeholderLevels has the feature level of each placeholder that the first release lacks.
var placeholderLevels = map[Placeholder]feature.Level{}

// errUnknownPlaceholder is the middle of the message for a placeholder that does not exist.
var errUnknownPlaceholder = errors.New("is not one of")

const maxTemplateSize = 16 << 10

// ParseTemplate reads text of at most 16 KiB, in which "{{{{" stands for "{{".
func ParseTemplate(text string) (Template, error) {
	if err := validateText(text, maxTemplateSize); err != nil {
		return nil, err
	}
	var template Template
	for text != "" {
		var part TemplatePart
		switch start := strings.Index(text, "{{"); {
		case start < 0:
			part.Text = text
			text = ""
		case start > 0:
			part.Text = text[:start]
			text = text[start:]
		case strings.HasPrefix(text, "{{{{"):
			part.Text = "{{"
			text = text[len("{{{{"):]
		default:
			inside, rest, closed := strings.Cut(text[len("{{"):], "}}")
			if !closed {
				return nil, errors.New(`a placeholder lacks its "}}"; write "{{{{" for a plain "{{"`)
			}
			var err error
			if part, err = parsePlaceholder(strings.TrimSpace(inside)); err != nil {
				return nil, err
			}
			text = rest
		}
		template = append(template, part)
	}
	return template, nil
}

func parsePlaceholder(text string) (TemplatePart, error) {
	part := TemplatePart{Placeholder: Placeholder(text)}
	if colon := strings.IndexByte(text, ':'); colon >= 0 {
		part = TemplatePart{Placeholder(text[:colon+1]), text[colon+1:]}
	}
	if slices.Contains(placeholders, part.Placeholder) && !strings.HasSuffix(text, ":") {
		return part, nil
	}
	names := make([]string, len(placeholders))
	for i, p := range placeholders {
		names[i] = strings.Replace(string(p), ":", ":NAME", 1)
	}
	return part, fmt.Errorf("the placeholder %.40q %w %s%s", text, errUnknownPlaceholder, strings.Join(names, ", "), schema.Suggest(text, names))
}
