package client

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// Answer is what a successful call returned.
type Answer struct {
	// Body is null for a 204.
	Body schema.Value
	// Data is the envelope's "auth" or "data", or the whole Body if there is no envelope.
	Data     schema.Value
	Warnings []string
}

func readAnswer(r io.Reader) (*Answer, error) {
	raw, err := io.ReadAll(io.LimitReader(r, maxAnswerSize))
	if err != nil || len(raw) == 0 {
		return &Answer{}, err
	}
	body, err := schema.ParseJSON(raw)
	if err != nil {
		return nil, err
	}
	answer := &Answer{Body: body, Data: body}
	for _, part := range []string{"data", "auth"} {
		if value, _ := body.Get(part); value.Kind != schema.Null {
			answer.Data = value
		}
	}
	warnings, _ := body.Get("warnings")
	for _, warning := range warnings.Items {
		answer.Warnings = append(answer.Warnings, warning.Text)
	}
	return answer, nil
}

// Text returns one field of the data, or "".
func (a *Answer) Text(field string) string {
	value, _ := a.Data.Get(field)
	return value.Text
}

// Decode returns an answer's data as a T. It ignores fields that a newer node added.
func Decode[T any](a *Answer) (data T, err error) {
	encoded, _ := a.Data.MarshalJSON() // a Value always marshals
	if err := json.Unmarshal(encoded, &data); err != nil {
		return data, &Error{Messages: []string{"cannot read the answer: " + err.Error()}}
	}
	return data, nil
}

// Error is a failed call: the node was unreachable, or it answered with an error.
type Error struct {
	// Status is 0 if the API did not answer.
	Status   int      `json:"-"`
	Messages []string `json:"errors"`
	// Object and Field locate the error in a call that carries many objects.
	Object policy.Ref `json:"object"`
	Field  []string   `json:"field"`
}

func (e *Error) Error() string {
	text := strings.TrimSpace(strings.Join(e.Messages, "\n"))
	switch {
	case e.Status == 0:
		return text
	case text == "":
		return fmt.Sprintf("HTTP %d %s", e.Status, http.StatusText(e.Status))
	default:
		return fmt.Sprintf("%s (HTTP %d)", text, e.Status)
	}
}

// IsMissing reports whether err is a 404 with no message, which means that the object
// does not exist. A 404 for an unknown route or namespace has a message.
func IsMissing(err error) bool {
	var failure *Error
	return errors.As(err, &failure) && failure.Status == http.StatusNotFound && len(failure.Messages) == 0
}

func (c *Client) readError(response *http.Response) error {
	const maxErrorSize = 1 << 20
	failure := &Error{Status: response.StatusCode}
	err := json.NewDecoder(io.LimitReader(response.Body, maxErrorSize)).Decode(failure)
	switch {
	case err != nil || failure.Messages == nil:
		failure.Messages = []string{fmt.Sprintf("%s did not answer as the admin API does; check its port, and http:// against https://", c.base.Redacted())}
	case response.StatusCode == http.StatusForbidden && c.config.Token == "":
		failure.Messages = append(failure.Messages, "No token was sent: set AUTHD_TOKEN or give -token")
	}
	return failure
}
