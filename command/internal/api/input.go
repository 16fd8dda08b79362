package api

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/textfile"
)

const (
	maxBodySize = 1 << 20
	bodyTimeout = time.Minute
)

// body reads the request's fields, from JSON or a form. An empty body gives an empty record.
func (c *call) body(maxSize int64) (schema.Value, error) {
	size := min(c.request.ContentLength, maxSize)
	if size < 0 {
		size = maxSize
	}
	if err := c.holdTransfer(size); err != nil {
		return schema.Value{}, err
	}
	raw, err := io.ReadAll(c.upload(maxSize, bodyTimeout))
	if errors.As(err, new(*http.MaxBytesError)) {
		return schema.Value{}, failf(http.StatusRequestEntityTooLarge, "the body is larger than %d bytes", maxSize)
	}
	if err != nil {
		return schema.Value{}, invalidf("reading the body: %v", err)
	}
	// Left in place, the deadline would cancel a slow handler's context.
	c.setReadDeadline(time.Time{})
	if err := c.holdDecoded(raw); err != nil {
		return schema.Value{}, err
	}
	c.input, err = parseBody(raw, c.request.Header.Get("Content-Type"))
	return c.input, err
}

// upload returns the body, bounded in size and in time.
func (c *call) upload(maxSize int64, timeout time.Duration) io.Reader {
	c.setReadDeadline(time.Now().Add(timeout))
	return http.MaxBytesReader(c.writer, c.request.Body, maxSize)
}

func (c *call) setReadDeadline(deadline time.Time) {
	_ = http.NewResponseController(c.writer).SetReadDeadline(deadline) // fails only without a connection
}

func parseBody(raw []byte, contentType string) (schema.Value, error) {
	// curl sends a file as it was saved, which may be in UTF-16 or with a byte-order mark.
	raw, err := textfile.Decode(raw)
	if err != nil {
		return schema.Value{}, invalidf("failed to decode JSON input: %v", err)
	}
	raw = bytes.TrimSpace(raw)
	if len(raw) == 0 || string(raw) == "null" {
		return schema.Value{Kind: schema.Record}, nil
	}
	// curl -d labels JSON as a form.
	media, _, _ := mime.ParseMediaType(contentType)
	if media == "application/x-www-form-urlencoded" && !bytes.ContainsAny(raw[:1], `{["'`) && bytes.Contains(raw, []byte("=")) {
		form, err := url.ParseQuery(string(raw))
		if err != nil {
			return schema.Value{}, invalidf("failed to decode the form: %v", err)
		}
		return formValue(form), nil
	}
	value, err := schema.ParseJSON(raw)
	if err != nil {
		return value, invalidf("failed to decode JSON input: %v", err)
	}
	if value.Kind != schema.Record {
		return value, invalidf("failed to decode JSON input: expected an object, not %s", value.Kind)
	}
	return value, nil
}

func formValue(form url.Values) schema.Value {
	record := schema.Value{Kind: schema.Record}
	for _, name := range slices.Sorted(maps.Keys(form)) {
		value := schema.Value{Kind: schema.List}
		for _, text := range form[name] {
			value.Items = append(value.Items, schema.String(text))
		}
		if len(value.Items) == 1 {
			value = value.Items[0]
		}
		record.Fields = append(record.Fields, schema.Field{Name: name, Value: value})
	}
	return record
}

// input returns the request's body as a T.
func input[T any](c *call) (in T, err error) {
	body, err := c.body(maxBodySize)
	if err != nil {
		return in, err
	}
	return in, invalid(schema.Decode(body, &in))
}

// query returns the request's query parameters as a T, except "stale" and "list", which any route takes.
func query[T any](c *call) (in T, err error) {
	form, err := url.ParseQuery(c.request.URL.RawQuery)
	if err != nil {
		return in, invalidf("failed to decode the query: %v", err)
	}
	return in, invalid(schema.Decode(formValue(form).Without("stale").Without("list"), &in))
}

// flag reads a query parameter that is true or false. With no value it is true.
func (c *call) flag(name string) (bool, error) {
	values := c.request.URL.Query()
	if values.Get(name) == "" {
		return values.Has(name), nil
	}
	set, err := strconv.ParseBool(values.Get(name))
	if err != nil {
		return false, invalidf("%s: %.80q is not true or false", name, values.Get(name))
	}
	return set, nil
}
