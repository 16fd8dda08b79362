package policy

import (
	"cmp"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/schema"
)

// Responses holds the settings that a route takes from proxy_config unless it has its own.
type Responses struct {
	Compression *Compression `json:"compression,omitzero"`
	ErrorPages  []ErrorPage  `json:"error_pages,omitzero" authd:"block=error_page"`
}

// Compression has backends' responses sent with gzip.
type Compression struct {
	// Enabled is true unless it is set to false.
	Enabled *bool `json:"enabled,omitzero"`
	// Types are media types, or "type/*". The usual kinds of text are the default.
	Types   []string     `json:"types,omitzero"`
	MinSize *schema.Size `json:"min_size,omitzero"`
}

// ErrorPage replaces the body of authd's own errors.
type ErrorPage struct {
	// Statuses lists the statuses that the page is for. Empty means all.
	Statuses []uint16 `json:"statuses,omitzero"`
	When     string   `json:"when,omitzero"`
	// ContentType is HTML if it is not set.
	ContentType string `json:"content_type,omitzero"`
	Body        string `json:"body" authd:"required"`
}

// RequestID gives every request an id.
type RequestID struct {
	// Header is X-Request-Id if it is not set.
	Header HeaderName `json:"header,omitzero"`
	// KeepFrom says which clients may send an id of their own. The default is trusted proxies.
	KeepFrom IDSource `json:"keep_from,omitzero"`
}

// IDSource is who may choose a request's id.
type IDSource string

// The sources besides trusted proxies.
const (
	IDFromAnyone IDSource = "anyone"
	IDFromNobody IDSource = "nobody"
)

// Choices implements schema.Enum.
func (IDSource) Choices() []string {
	return []string{"trusted_proxies", string(IDFromAnyone), string(IDFromNobody)}
}

const (
	maxPageSize   = 64 << 10
	maxErrorPages = 32
)

func (id *RequestID) validate() error {
	if id != nil && (slices.Contains(framingHeaders, string(id.Header)) || id.Header == "Host" || NamesSecret(string(id.Header))) {
		return schema.Errorf("header", "%s cannot carry the id", id.Header)
	}
	return nil
}

func (r *Responses) validateResponses() error {
	if len(r.ErrorPages) > maxErrorPages {
		return schema.Errorf("error_pages", "there cannot be more than %d", maxErrorPages)
	}
	for i := range r.ErrorPages {
		if err := r.ErrorPages[i].validate(); err != nil {
			return schema.WithinItem("error_pages", i, err)
		}
	}
	return schema.Within("compression", r.Compression.validate())
}

func (c *Compression) validate() error {
	if c == nil {
		return nil
	}
	for i, text := range c.Types {
		media, parameters, err := mime.ParseMediaType(text)
		switch {
		case err != nil || len(parameters) > 0 || !strings.Contains(media, "/") || strings.Contains(strings.TrimSuffix(media, "/*"), "*"):
			return schema.WithinItem("types", i, fmt.Errorf(`%.80q is not a type such as "application/json" or "text/*"`, text))
		case IsStreamType(media):
			return schema.WithinItem("types", i, fmt.Errorf("%s is never compressed", media))
		}
		c.Types[i] = media
	}
	return nil
}

// IsStreamType reports whether a media type, in lower case, carries messages that a client reads as they come.
func IsStreamType(media string) bool {
	return media == "text/event-stream" || strings.HasPrefix(media, "application/grpc") || strings.HasPrefix(media, "multipart/")
}

func (p *ErrorPage) validate() error {
	for i, status := range p.Statuses {
		if err := validateErrorStatus(status); err != nil {
			return schema.WithinItem("statuses", i, err)
		}
	}
	if err := cmp.Or(normaliseWhen(&p.When, condition.Refused), validatePage(p.ContentType, p.Body)); err != nil {
		return err
	}
	body, err := condition.ParseTemplate(p.Body, condition.Refused)
	if err == nil {
		err = checkReadsNoQuota(body.Uses)
	}
	return schema.Within("body", err)
}

func validateErrorStatus(status uint16) error {
	if status < http.StatusBadRequest || status > 599 {
		return errors.New("must be between 400 and 599")
	}
	return nil
}

func validatePage(contentType, body string) error {
	if media, _, err := mime.ParseMediaType(contentType); contentType != "" && (err != nil || !strings.Contains(media, "/")) {
		return schema.Errorf("content_type", `%.80q is not a type such as "text/html; charset=utf-8"`, contentType)
	}
	if len(body) > maxPageSize {
		return schema.Errorf("body", "cannot be larger than 64KiB")
	}
	return schema.Within("content_type", validateText(contentType, maxNameSize))
}

func (r *Responses) references() (references []reference) {
	for i, page := range r.ErrorPages {
		references = append(references, whenReferences(page.When, "error_pages", strconv.Itoa(i), "when")...)
		if body, err := condition.ParseTemplate(page.Body, condition.Refused); err == nil {
			references = append(references, tableReferences(body.Uses, "error_pages", strconv.Itoa(i), "body")...)
		}
	}
	return references
}
