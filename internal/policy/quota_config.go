package policy

import (
	"cmp"
	"errors"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// QuotaConfig holds the settings that all quotas share.
type QuotaConfig struct {
	Meta
	ExemptPaths         *[]string `json:"rate_limit_exempt_paths,omitzero"`
	AbsoluteExemptPaths []string  `json:"absolute_rate_limit_exempt_paths,omitzero"`
	ResponseHeaders     bool      `json:"enable_rate_limit_response_headers,omitzero"`
	AuditLogging        bool      `json:"enable_rate_limit_audit_logging,omitzero"`
}

// maxExemptPaths is low because every request is compared with each.
const maxExemptPaths = 1000

// Kind implements Object.
func (*QuotaConfig) Kind() Kind { return KindQuotaConfig }

// ObjectName implements Object.
func (*QuotaConfig) ObjectName() string { return "" }

// Validate implements Object.
func (c *QuotaConfig) Validate() error {
	if c.ExemptPaths != nil && *c.ExemptPaths == nil {
		// A nil list would be stored as null, and come back as the default.
		c.ExemptPaths = &[]string{}
	}
	return cmp.Or(
		validateExemptPaths("rate_limit_exempt_paths", c.exemptPaths()),
		validateExemptPaths("absolute_rate_limit_exempt_paths", c.AbsoluteExemptPaths),
	)
}

func validateExemptPaths(field string, paths []string) error {
	if len(paths) > maxExemptPaths {
		return schema.Errorf(field, "cannot hold more than %d paths", maxExemptPaths)
	}
	for i, path := range paths {
		_, err := cleanQuotaPath(path)
		if path == "" {
			err = errors.New(`a path cannot be empty; "/" is the root, and "*" is every path`)
		}
		if err != nil {
			return schema.WithinItem(field, i, err)
		}
	}
	return nil
}

func (c *QuotaConfig) exemptPaths() []string {
	if c.ExemptPaths != nil {
		return *c.ExemptPaths
	}
	// These are Vault's defaults.
	return []string{
		"sys/generate-recovery-token/attempt",
		"sys/generate-recovery-token/update",
		"sys/generate-root/attempt",
		"sys/generate-root/update",
		"sys/health",
		"sys/seal-status",
		"sys/unseal",
	}
}

func (c *QuotaConfig) presented() Object {
	shown := *c
	shown.ExemptPaths = new(c.exemptPaths())
	return &shown
}

func (c *QuotaConfig) exemptions() quota.Exemptions {
	clean := func(paths []string) []string {
		cleaned := make([]string, len(paths))
		for i, written := range paths {
			path, exception := strings.CutPrefix(written, "!")
			cleaned[i], _ = cleanQuotaPath(path) // Validate has checked it
			if exception {
				cleaned[i] = "!" + cleaned[i]
			}
		}
		return cleaned
	}
	return quota.Exemptions{Relative: clean(c.exemptPaths()), Absolute: clean(c.AbsoluteExemptPaths)}
}
