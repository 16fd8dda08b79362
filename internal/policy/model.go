package policy

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"

	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/schema"
)

// Model holds the prices of a million tokens, for one LLM or for all whose names start alike.
type Model struct {
	// Name is a prefix if it ends in "*".
	Name string `json:"name" authd:"label"`
	Meta
	InputPrice       *float64 `json:"input_price,omitzero"`
	CachedInputPrice *float64 `json:"cached_input_price,omitzero"`
	OutputPrice      *float64 `json:"output_price,omitzero"`
}

// maxPrice keeps a price in millionths exact in a float64.
const maxPrice = 1e9

// Kind implements Object.
func (*Model) Kind() Kind { return KindModel }

// ObjectName implements Object.
func (m *Model) ObjectName() string { return m.Name }

// Validate implements Object.
func (m *Model) Validate() error {
	err := cmp.Or(
		schema.Within("name", validateModelName(m.Name)),
		schema.Within("input_price", validatePrice(m.InputPrice)),
		schema.Within("cached_input_price", validatePrice(m.CachedInputPrice)),
		schema.Within("output_price", validatePrice(m.OutputPrice)),
	)
	if err == nil && m.InputPrice == nil && m.OutputPrice == nil {
		return schema.Errorf("input_price", "a model needs input_price or output_price; write 0 for one that is free")
	}
	return err
}

// validateModelName allows only slashes that survive in a path of the API.
func validateModelName(name string) error {
	isUnreachable := func(segment string) bool { return segment == "" || segment == "." || segment == ".." }
	switch {
	case name == "":
		return errors.New(`a name cannot be empty; "*" stands for every model`)
	case strings.Contains(strings.TrimSuffix(name, "*"), "*"):
		return fmt.Errorf(`%.80q has a "*" that is not at its end`, name)
	case strings.ContainsFunc(name, unicode.IsSpace):
		return fmt.Errorf("%.80q holds white space", name)
	case slices.ContainsFunc(strings.Split(name, "/"), isUnreachable):
		return fmt.Errorf(`%.80q has an empty, "." or ".." segment; leave out a leading slash, which is ignored in requests`, name)
	}
	return validateText(name, maxNameSize)
}

func validatePrice(price *float64) error {
	switch {
	case price == nil:
		return nil
	case !(*price >= 0 && *price <= maxPrice):
		return errors.New("must be between 0 and 1000000000")
	case !measure.Of[uint8](measure.Spend).IsExact(*price):
		return errors.New("cannot have more than 6 decimal places")
	}
	return nil
}

// ModelKey returns the form in which the names of models are compared. Some servers ignore letter case, so
// another spelling must not find a lower price. Others name a model by the path of its file.
func ModelKey(name string) string { return strings.ToLower(strings.TrimLeft(name, "/")) }

func (m *Model) uniqueKeys() []uniqueKey {
	return []uniqueKey{{"name", "model\x00" + ModelKey(m.Name), "the model %q has the same name, since letter case is ignored"}}
}

// Millionths returns the prices in millionths of their unit, with the defaults filled in.
func (m *Model) Millionths() (input, cachedInput, output int64) {
	convert := func(price *float64) int64 {
		if price == nil {
			return 0
		}
		return int64(math.Round(*price * 1e6))
	}
	return convert(m.InputPrice), convert(cmp.Or(m.CachedInputPrice, m.InputPrice)), convert(m.OutputPrice)
}
