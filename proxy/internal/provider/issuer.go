package provider

import "strings"

// tenantPlaceholder stands in the issuer of Microsoft Entra's multi-tenant endpoints for a token's tid claim.
const tenantPlaceholder = "{tenantid}"

// issuedBy reports whether the token's iss is issuer, which may hold the placeholder.
func (s *tokenInfo) issuedBy(issuer string) bool {
	tenant := s.single("tid")
	if strings.Contains(issuer, tenantPlaceholder) && !isTenant(tenant) {
		return false
	}
	return s.single("iss") == strings.Replace(issuer, tenantPlaceholder, tenant, 1)
}

// fitsIssuer reports whether text is issuer, or issuer with some tenant in place of its placeholder.
func fitsIssuer(issuer, text string) bool {
	before, after, hasPlaceholder := strings.Cut(issuer, tenantPlaceholder)
	rest, startsRight := strings.CutPrefix(text, before)
	tenant, endsRight := strings.CutSuffix(rest, after)
	return text == issuer || (hasPlaceholder && startsRight && endsRight && isTenant(tenant))
}

func isTenant(text string) bool { return text != "" && !strings.ContainsAny(text, "/{}") }
