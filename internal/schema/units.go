package schema

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// Duration is written "500ms", "1h30m", "1d" or as a number of seconds, and is never negative.
type Duration time.Duration

const maxDuration = 100 * 365 * day

var leadingDays = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?)d(.*)$`)

// Parse implements Parser.
func (d *Duration) Parse(text string) error {
	nanoseconds, ok := parseNanoseconds(strings.ToLower(strings.TrimSpace(text)))
	switch {
	case !ok && groupedDigits.MatchString(text):
		return fmt.Errorf("%.80q: %w", text, ErrCommaInNumber)
	case !ok:
		return fmt.Errorf(`%.80q is not a duration; write "500ms", "1m", "1d" or a number of seconds`, text)
	case nanoseconds < 0:
		return fmt.Errorf("%.80q cannot be negative", text)
	case nanoseconds > float64(maxDuration):
		return fmt.Errorf("%.80q is longer than 100 years", text)
	case strings.HasSuffix(strings.TrimSpace(text), "M"):
		return fmt.Errorf(`%.80q is ambiguous: write "m" for minutes, or days as in "30d"`, text)
	}
	*d = Duration(math.Round(nanoseconds))
	return nil
}

func parseNanoseconds(text string) (float64, bool) {
	if seconds, err := parseNumber(text); err == nil {
		return seconds * float64(time.Second), true
	}
	var days float64
	if parts := leadingDays.FindStringSubmatch(text); parts != nil {
		days, _ = strconv.ParseFloat(parts[1], 64) // too many digits give +Inf, which is refused as too long
		text = parts[2]
	}
	if text == "" {
		return days * float64(day), true
	}
	rest, err := time.ParseDuration(text)
	return days*float64(day) + float64(rest), err == nil
}

// Or returns the duration, or fallback if it is not set.
func (d Duration) Or(fallback time.Duration) time.Duration {
	if d == 0 {
		return fallback
	}
	return time.Duration(d)
}

func (d Duration) String() string {
	span := time.Duration(d)
	if span >= day && span%day == 0 {
		return fmt.Sprintf("%dd", span/day)
	}
	text := span.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// Format implements Formatter.
func (d Duration) Format(style Style) Value {
	if style == ForAPI {
		return number(time.Duration(d).Seconds())
	}
	return String(d.String())
}

// Size is written "32KiB", "1MB" or as a number of bytes, and is never negative.
type Size int64

var sizeUnits = []struct {
	name  string
	bytes Size
}{
	{"TiB", 1 << 40}, {"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10},
	{"TB", 1e12}, {"GB", 1e9}, {"MB", 1e6}, {"KB", 1e3}, {"B", 1},
}

// Parse implements Parser.
func (s *Size) Parse(text string) error {
	bytes, err := parseWithSizeUnit(text)
	switch {
	case err != nil && groupedDigits.MatchString(text):
		return fmt.Errorf("%.80q: %w", text, ErrCommaInNumber)
	case err != nil:
		return fmt.Errorf(`%.80q is not a size; write "32KiB" or a number of bytes`, text)
	case bytes < 0:
		return fmt.Errorf("%.80q cannot be negative", text)
	case bytes > maxExactInteger:
		return fmt.Errorf("%.80q is too large", text)
	}
	*s = Size(math.Ceil(bytes))
	return nil
}

func parseWithSizeUnit(text string) (float64, error) {
	lower := strings.ToLower(strings.TrimSpace(text))
	for _, unit := range sizeUnits {
		if digits, found := strings.CutSuffix(lower, strings.ToLower(unit.name)); found {
			count, err := parseNumber(digits)
			return count * float64(unit.bytes), err
		}
	}
	return parseNumber(text)
}

// Or returns the size, or fallback if it is not set.
func (s Size) Or(fallback int64) int64 {
	if s == 0 {
		return fallback
	}
	return int64(s)
}

// Format implements Formatter.
func (s Size) Format(style Style) Value {
	for _, unit := range sizeUnits {
		if style == ForFile && unit.bytes > 1 && s >= unit.bytes && s%unit.bytes == 0 {
			return String(fmt.Sprintf("%d%s", s/unit.bytes, unit.name))
		}
	}
	return number(float64(s))
}

// Amount is a number of tokens. It may be written as a Size, for quotas that count bytes.
type Amount float64

// Parse implements Parser.
func (a *Amount) Parse(text string) error {
	amount, err := parseWithSizeUnit(text)
	switch {
	case err != nil:
		_, err = parseNumber(text) // names the text as it was written
		return err
	case amount < 0:
		return fmt.Errorf("%.80q cannot be negative", text)
	case amount > maxExactInteger:
		return fmt.Errorf("%.80q is too large", text)
	}
	*a = Amount(amount)
	return nil
}
