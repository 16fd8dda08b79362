// Package syslog sends lines as RFC 5424 messages.
package syslog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/observe/netsink"
)

// Facility is the name of a syslog facility.
type Facility string

// Choices implements schema.Enum, in the order of the facilities' numbers.
func (Facility) Choices() []string {
	return []string{
		"kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron", "authpriv", "ftp", "ntp", "audit", "alert", "clock",
		"local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7",
	}
}

// LocalSocket is the unixgram socket of the host's own daemon.
const LocalSocket = "/dev/log"

// ValidateTag checks that tag can be a message's APP-NAME.
func ValidateTag(tag string) error {
	if len(tag) > 48 || !isToken(tag) {
		return errors.New("a syslog tag is at most 48 ASCII characters, with no space")
	}
	return nil
}

func isToken(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
}

// Writer sends lines to a syslog daemon. It is not safe for concurrent use.
type Writer struct {
	socket *netsink.Writer
	// priority comes before a message's time, and origin after it.
	priority, origin string
}

// NewWriter returns a Writer whose messages have the severity "informational" and this MSGID.
func NewWriter(socket *netsink.Writer, facility Facility, tag, messageID string) *Writer {
	const informational = 6
	host, _ := os.Hostname()
	if !isToken(host) {
		host = ""
	}
	return &Writer{
		socket:   socket,
		priority: fmt.Sprintf("<%d>1", 8*slices.Index(facility.Choices(), string(facility))+informational),
		origin:   fmt.Sprintf("%s %s %d %s -", cmp.Or(host, "-"), tag, os.Getpid(), messageID),
	}
}

// Send writes one message for each line. After an error, any number of them may have arrived.
func (w *Writer) Send(ctx context.Context, lines [][]byte) error {
	now := time.Now().UTC().Format("2006-01-02T15:04:05.000000Z")
	messages := make([][]byte, len(lines))
	for i, line := range lines {
		message := fmt.Appendf(nil, "%s %s %s %s", w.priority, now, w.origin, bytes.TrimSuffix(line, []byte("\n")))
		switch w.socket.Network {
		case "tcp", "tls":
			// Octet counting, as in RFC 5425 and RFC 6587.
			message = fmt.Appendf(nil, "%d %s", len(message), message)
		case "unix":
			message = append(message, '\n')
		}
		messages[i] = message
	}
	return w.socket.Send(ctx, messages)
}

// Close closes the connection. A later Send dials again.
func (w *Writer) Close() { w.socket.Close() }
