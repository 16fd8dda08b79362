package policy

import (
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// CheckProtocol names a ready-made health check.
type CheckProtocol string

// The ready-made checks.
const (
	CheckPostgreSQL CheckProtocol = "postgresql"
	CheckMySQL      CheckProtocol = "mysql"
	CheckRedis      CheckProtocol = "redis"
	CheckSMTP       CheckProtocol = "smtp"
)

// Choices implements schema.Enum.
func (CheckProtocol) Choices() []string {
	return []string{string(CheckPostgreSQL), string(CheckMySQL), string(CheckRedis), string(CheckSMTP)}
}

// CheckStep is one step of a scripted health check. It sends something, expects something, or does both in that order.
type CheckStep struct {
	Send        string        `json:"send,omitzero" level:"2"`
	SendHex     string        `json:"send_hex,omitzero" level:"2"`
	SendSecret  schema.Secret `json:"send_secret,omitzero" level:"2"`
	Expect      string        `json:"expect,omitzero" level:"2"`
	ExpectHex   string        `json:"expect_hex,omitzero" level:"2"`
	ExpectRegex string        `json:"expect_regex,omitzero" level:"2"`
}

const (
	maxCheckSteps = 32
	// maxCheckText bounds each text that a check sends or expects.
	maxCheckText = 4 << 10
)

// Sent returns the bytes that a valid step sends.
func (s CheckStep) Sent() []byte {
	sent, _ := decodeHex(s.SendHex)
	return append(sent, s.Send+string(s.SendSecret)...)
}

// Expected returns the bytes that a valid step waits for. They are empty if it has an ExpectRegex.
func (s CheckStep) Expected() []byte {
	expected, _ := decodeHex(s.ExpectHex)
	return append(expected, s.Expect...)
}

func decodeHex(text string) ([]byte, error) {
	decoded, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil || (text != "" && len(decoded) == 0) {
		return nil, errors.New(`must be pairs of hexadecimal digits, as in "0d 0a"`)
	}
	return decoded, nil
}

func (s CheckStep) validate() error {
	sends := countSet(s.Send != "", s.SendHex != "", s.SendSecret != "")
	expects := countSet(s.Expect != "", s.ExpectHex != "", s.ExpectRegex != "")
	switch {
	case sends+expects == 0:
		return errors.New("a step must send or expect something")
	case sends > 1:
		return errors.New("a step takes only one of send, send_hex and send_secret")
	case expects > 1:
		return errors.New("a step takes only one of expect, expect_hex and expect_regex")
	case max(len(s.Sent()), len(s.Expected()), len(s.ExpectRegex)) > maxCheckText:
		return fmt.Errorf("a step cannot send or expect more than %d bytes", maxCheckText)
	}
	if _, err := decodeHex(s.SendHex); err != nil {
		return schema.Within("send_hex", err)
	}
	if _, err := decodeHex(s.ExpectHex); err != nil {
		return schema.Within("expect_hex", err)
	}
	pattern, err := regexp.Compile(s.ExpectRegex)
	if err == nil && s.ExpectRegex != "" && pattern.MatchString("") {
		err = errors.New("matches the empty text, so the step could never fail")
	}
	return schema.Within("expect_regex", err)
}

func (h *HealthCheck) validateScript() error {
	if len(h.Steps) > maxCheckSteps {
		return schema.Errorf("steps", "a check cannot have more than %d steps", maxCheckSteps)
	}
	for i, step := range h.Steps {
		if err := step.validate(); err != nil {
			return schema.WithinItem("steps", i, err)
		}
	}
	return nil
}

func (h *HealthCheck) validateLogin() error {
	switch {
	case h.User != "" && (h.Protocol == "" || h.Protocol == CheckSMTP):
		return schema.Errorf("user", "applies only to the protocols postgresql, mysql and redis")
	case h.Password != "" && h.Protocol != CheckRedis:
		return schema.Errorf("password", "applies only to the protocol redis; the other checks send no password")
	case h.User != "" && h.Protocol == CheckRedis && h.Password == "":
		return schema.Errorf("user", "a Redis user needs a password")
	case len(h.Password) > maxCheckText:
		return schema.Errorf("password", "cannot be longer than %d bytes", maxCheckText)
	case h.User != "":
		return schema.Within("user", validateText(h.User, maxNameSize))
	}
	return nil
}

func countSet(flags ...bool) (count int) {
	for _, set := range flags {
		if set {
			count++
		}
	}
	return count
}
