package traffic

import (
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

// Observer is told of every request once it has ended.
type Observer interface {
	// Observe runs on the request's goroutine, so it must not block. The record and all that it points to are
	// reused afterwards: copy whatever you keep.
	Observe(*Record)
}

// Record describes a finished request. The fields of steps that it never reached are zero.
type Record struct {
	// View is the policy that the request was served under.
	View     *policy.View
	Listener string
	// RequestID is empty unless request ids are configured.
	RequestID string
	// TraceID is empty unless tracing is on. It is set whether or not the request is sampled.
	TraceID string
	// Request is as the client sent it, credentials included.
	Request *http.Request
	// Path is cleaned and decoded.
	Path    string
	Address netip.Addr

	Caller *Caller
	// User is nil unless the caller is a user defined in authd's policy.
	User *policy.User
	// AuthFailed says that the request carried a wrong credential.
	AuthFailed bool
	// AuthError says what was wrong with that credential.
	AuthError AuthError
	// Credential is the token or key that was presented, right or wrong. It is never a password.
	Credential string
	// SecretArguments names the query arguments that the policy reads credentials from.
	SecretArguments []string
	// SecretHeaders does the same for headers.
	SecretHeaders []string
	Namespace     string
	Route         *policy.Route
	// RouteOwner names the user whose own route it is.
	RouteOwner string
	// Rule names the rule that answered the request or failed, if one did.
	Rule string

	// Charges are the quota charges of the request. If a quota refused it, DecidedBy points to one of them.
	Charges   []quota.Charge
	Decision  quota.Decision
	DecidedBy *quota.Charge
	// ShadowRefused names each shadow quota that would have refused the request, once.
	ShadowRefused []string
	// ShadowRefusedBy holds those quotas. One that counts auth_failures is in Charges only beside a refusal.
	ShadowRefusedBy []*quota.Definition
	// Cost is the tokens that the request has paid in the end, after any reported cost or refund.
	Cost int64

	// Model is the one that a call to an LLM API names. Usage is nil unless such a call was sent to a backend.
	Model string
	Usage *Usage

	// Server is the address of the last backend server tried.
	Server   string
	Attempts int

	// Status is 499 if the client left before any answer.
	Status         int
	ResponseHeader http.Header
	// BytesIn and BytesOut count bodies and tunnelled bytes, not headers.
	BytesIn, BytesOut int64

	Start time.Time
	// Queue is the wait for quotas and for a free server, and Response the wait for that server's response
	// headers.
	Queue, Connect, Response, Total time.Duration

	Ending Ending
	// Error is authd's own message to the client, if it sent one.
	Error string
}

// Usage is what a call to an LLM API has used.
type Usage struct {
	// InputTokens includes CachedInputTokens.
	InputTokens, CachedInputTokens, OutputTokens int64
	// Spend is in millionths of the prices' unit. It is zero if the model has no price.
	Spend int64
	// Estimated says that the backend reported no usage, so the numbers are authd's own.
	Estimated bool
}

// IsSecretArgument reports whether the value of a query argument must stay out of logs.
func (r *Record) IsSecretArgument(name string) bool {
	return policy.NamesSecret(name) || slices.Contains(r.SecretArguments, name)
}

// IsSecretHeader reports whether the value of a header, named in canonical form, must stay out of logs.
func (r *Record) IsSecretHeader(name string) bool {
	return policy.NamesCredential(name) || slices.Contains(r.SecretHeaders, name)
}

// Ending says why a request ended. Its values are few and fixed, so it can be a log field or a metric label.
type Ending string

// The endings. A request that failed on its way to or from a backend has that failure's reason instead.
const (
	Completed       Ending = "completed"
	NotReady        Ending = "not_ready"
	AuditFull       Ending = "audit_full"
	Overloaded      Ending = "overloaded"
	BadRequest      Ending = "bad_request"
	AddressDenied   Ending = "address_denied"
	Unauthenticated Ending = "unauthenticated"
	Forbidden       Ending = "forbidden"
	ExternalDenied  Ending = "external_denied"
	ProviderFailed  Ending = "provider_failed"
	NoRoute         Ending = "no_route"
	Preflight       Ending = "preflight"
	RuleDenied      Ending = "rule_denied"
	RuleAnswered    Ending = "rule_answered"
	RuleFailed      Ending = "rule_failed"
	Tarpitted       Ending = "tarpitted"
	RateLimited     Ending = "rate_limited"
	Blocked         Ending = "blocked"
	NoSlot          Ending = "no_slot"
	TooCostly       Ending = "too_costly"
	Unpriced        Ending = "unpriced"
	NoDecision      Ending = "no_decision"
	ClientGone      Ending = "client_gone"
	ClientTimeout   Ending = "client_timeout"
	Revoked         Ending = "revoked"
	CutOff          Ending = "cut_off"
	Panicked        Ending = "panicked"

	Terminated       Ending = "terminated"
	ServerMarkedDown Ending = "server_down"
)
