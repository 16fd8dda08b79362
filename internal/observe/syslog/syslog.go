// Package syslog frames lines as RFC 5424 messages.
package syslog

import (
	"bytes"
	"cmp"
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

// MaxHeaderSize bounds what a message has before its line, with the longest host name and tag.
const MaxHeaderSize = 360

// Framer returns a netsink.Writer's Frame, which makes a message of a line. The messages have the severity
// "informational" and this MSGID.
func Framer(facility Facility, tag, messageID string) func(netsink.Network, []byte) []byte {
	const informational = 6
	host, _ := os.Hostname()
	if !isToken(host) {
		host = ""
	}
	priority := 8*slices.Index(facility.Choices(), string(facility)) + informational
	origin := fmt.Sprintf("%s %s %d %s -", cmp.Or(host, "-"), tag, os.Getpid(), messageID)
	return func(network netsink.Network, line []byte) []byte {
		now := time.Now().UTC().Format("2006-01-02T15:04:05.000000Z")
		message := fmt.Appendf(nil, "<%d>1 %s %s %s", priority, now, origin, bytes.TrimSuffix(line, []byte("\n")))
		switch network {
		case "tcp", "tls":
			// Octet counting, as in RFC 5425 and RFC 6587.
			return fmt.Appendf(nil, "%d %s", len(message), message)
		case "unix":
			return append(message, '\n')
		default:
			return message
		}
	}
}
