package policy

import "github.com/authd-proxy/authd/internal/schema"

// Tracked returns the name of the backend whose checks b follows, or "".
func (b *Backend) Tracked() string {
	if b.HealthCheck == nil {
		return ""
	}
	return b.HealthCheck.Track
}

func (b *Backend) references() []reference {
	if b.Tracked() == "" {
		return nil
	}
	return []reference{{[]string{"health_check", "track"}, Ref{KindBackend, b.Tracked()}}}
}

func (b *Backend) validateTrack() error {
	h := b.HealthCheck
	switch {
	case b.Tracked() == "":
		return nil
	case h.Track == b.Name:
		return schema.Errorf("track", "a backend cannot track itself")
	case h.Port != 0 || h.Interval != 0 || h.Timeout != 0 || h.Rise != 0 || h.Fall != 0:
		return schema.Errorf("track", "the tracked backend runs the checks, so set port, interval, timeout, rise and fall there")
	}
	return schema.Within("track", ValidateName(h.Track))
}
