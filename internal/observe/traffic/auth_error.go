package traffic

// AuthError says why a credential was rejected. It goes to the logs and never to the
// client. Its values are few and fixed, and hold nothing of the credential.
type AuthError string

// The reasons.
const (
	// InvalidCredential is a password, token or API key that belongs to nobody.
	InvalidCredential AuthError = "invalid_credential"
	// UserDisabled is a right token or issued key of a disabled user.
	UserDisabled   AuthError = "user_disabled"
	RepeatedHeader AuthError = "repeated_header"
	TokenTooLarge  AuthError = "token_too_large"
	MalformedToken AuthError = "malformed_token"
	WrongAlgorithm AuthError = "wrong_algorithm"
	BadSignature   AuthError = "bad_signature"
	UnknownKey     AuthError = "unknown_key"
	// TokenExpired is given to a signed token only if its signature is good.
	TokenExpired     AuthError = "expired"
	TokenNotYetValid AuthError = "not_yet_valid"
	TokenInactive    AuthError = "inactive"
	WrongIssuer      AuthError = "wrong_issuer"
	WrongAudience    AuthError = "wrong_audience"
	MissingClaim     AuthError = "missing_claim"
	ClaimMismatch    AuthError = "claim_mismatch"
	NotAnAccessToken AuthError = "not_an_access_token"
	// UnprovenBinding is a token that its cnf claim binds to a key that the client has not shown.
	UnprovenBinding AuthError = "unproven_binding"
	// InvalidCaller is a token whose caller has no valid name, or a namespace that the provider may not give.
	InvalidCaller AuthError = "invalid_caller"
)
