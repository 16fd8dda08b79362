package policy

import "github.com/authd-proxy/authd/internal/schema"

// WhenAllEjected says what becomes of a request while every server of its backend is ejected.
type WhenAllEjected string

// The choices. RefuseWhenEjected makes the backend a circuit breaker.
const (
	TryWhenEjected    WhenAllEjected = "try"
	RefuseWhenEjected WhenAllEjected = "refuse"
)

// Choices implements schema.Enum.
func (WhenAllEjected) Choices() []string {
	return []string{string(TryWhenEjected), string(RefuseWhenEjected)}
}

func (b *Backend) normaliseBreaker() error {
	// The default is not stored, so that a backend which is read and written back needs no higher feature level.
	if b.WhenAllEjected == TryWhenEjected {
		b.WhenAllEjected = ""
	}
	if b.WhenAllEjected == RefuseWhenEjected && b.FailTimeout != nil && *b.FailTimeout == 0 {
		return schema.Errorf("when_all_ejected", `"refuse" has no effect with fail_timeout = 0, which turns ejection off`)
	}
	return nil
}
