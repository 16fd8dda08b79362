package proxy

import (
	"net/http"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/provider"
)

// headerEdits are a route's compiled request_headers or response_headers.
type headerEdits []headerEdit

type headerEdit struct {
	name string
	// dashed is name as provider.Dashed spells it.
	dashed   string
	template policy.Template
	// constant is the value if the template is plain text. It is shared, so nothing may change it.
	constant []string
}

func compileEdits(headers policy.Headers) headerEdits {
	var edits headerEdits
	for name, text := range headers {
		edit := headerEdit{name: http.CanonicalHeaderKey(name), dashed: provider.Dashed(name)}
		edit.template, _ = policy.ParseTemplate(strings.TrimSpace(text)) // the route has been validated
		if len(edit.template) == 1 && edit.template[0].Placeholder == "" {
			edit.constant = []string{edit.template[0].Text}
		}
		edits = append(edits, edit)
	}
	return edits
}

// applyEdits replaces each header, and removes one whose value comes out empty.
func (d *decision) applyEdits(edits headerEdits, header http.Header) {
	for i := range edits {
		if edit := &edits[i]; edit.dashed != edit.name {
			delete(header, edit.dashed)
		}
	}
	for i := range edits {
		edit := &edits[i]
		if edit.constant != nil {
			header[edit.name] = edit.constant
		} else if value := d.expand(edit.template); value != "" {
			header[edit.name] = []string{value}
		} else {
			delete(header, edit.name)
		}
	}
}

// expand fills in a template. The result is always a valid header value.
func (d *decision) expand(template policy.Template) string {
	var value string
	for _, part := range template {
		value += d.placeholder(part)
	}
	return sanitiseHeaderValue(value)
}

// sanitiseHeaderValue replaces control characters with spaces, since a provider's claims or a decoded
// argument can hold anything.
func sanitiseHeaderValue(value string) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if r < ' ' || r == 0x7f {
			return ' '
		}
		return r
	}, value))
}

func (d *decision) placeholder(part policy.TemplatePart) string {
	switch part.Placeholder {
	case "":
		return part.Text
	case policy.PlaceAddress:
		return d.addressText(d.Address)
	case policy.PlaceHost:
		return d.Request.Host
	case policy.PlaceCertSubject, policy.PlaceCertIssuer, policy.PlaceCertFingerprint, policy.PlaceCertSerial, policy.PlaceCertDNSNames:
		return d.certificateField(part.Placeholder)
	case policy.PlaceRoute:
		if d.route != nil {
			return d.route.Name
		}
	}
	if d.Caller == nil {
		return ""
	}
	switch part.Placeholder {
	case policy.PlaceUser:
		return d.Caller.Entity()
	case policy.PlaceNamespace:
		return d.Caller.Namespace
	case policy.PlaceRoles:
		return strings.Join(d.Caller.Roles, ",")
	case policy.PlaceClaim:
		return strings.Join(d.Caller.Claims[part.Text], ",")
	}
	return ""
}
