package proxy

import (
	"cmp"
	"html"
	"net/http"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/policy"
)

// page is a body of the operator's, in place of authd's JSON.
type page struct{ contentType, body string }

type errorPage struct {
	statuses    []uint16
	when        *condition.Program
	contentType string
	body        *condition.Template
}

func compileErrorPages(pages []policy.ErrorPage) (compiled []errorPage) {
	for _, p := range pages {
		if body, err := condition.ParseTemplate(p.Body, condition.Refused); err == nil {
			compiled = append(compiled, errorPage{p.Statuses, condition.Stored(p.When), cmp.Or(p.ContentType, "text/html; charset=utf-8"), body})
		}
	}
	return compiled
}

// pageFor returns the operator's page for r, or nil for authd's own JSON. It skips a page whose
// condition or template fails. header is the response's, for conditions to read.
func (d *decision) pageFor(r *refusal, header http.Header) *page {
	if r.page != nil || d.tables == nil {
		return r.page
	}
	var own []errorPage
	if d.route != nil {
		own = d.route.errorPages
	}
	for _, pages := range [...][]errorPage{own, d.tables.errorPages} {
		for _, p := range pages {
			if len(p.statuses) > 0 && !slices.Contains(p.statuses, uint16(r.status)) {
				continue
			}
			in := d.conditionInput(d.Caller)
			in.Status = r.status
			in.Message = r.message
			in.Quota = r.quota
			in.ResponseHeader = header
			if holds, _ := p.when.Holds(in); !holds {
				continue
			}
			if body, err := expandBody(p.body, p.contentType, in); err == nil {
				return &page{p.contentType, body}
			}
		}
	}
	return nil
}

// expandBody escapes each placeholder for the kind of document that holds it.
func expandBody(template *condition.Template, contentType string, in *condition.Input) (string, error) {
	media := mediaType(contentType)
	return template.Expand(in, func(part condition.Part, text string) (string, error) {
		switch {
		case !part.IsPlaceholder():
		case strings.Contains(media, "html") || strings.Contains(media, "xml"):
			text = html.EscapeString(text)
		case strings.Contains(media, "json") || strings.Contains(media, "javascript"):
			quoted := appendJSONString(nil, text)
			text = string(quoted[1 : len(quoted)-1])
		}
		return text, nil
	})
}

// mediaType returns a Content-Type in lower case, without its parameters.
func mediaType(contentType string) string {
	media, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(media))
}
