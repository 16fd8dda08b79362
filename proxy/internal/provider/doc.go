// Package provider runs the policy's auth blocks: API keys, JWT, OAuth and
// external services. The credentials of authd's own users are package auth's.
//
// A [Set] holds the providers of one version of the policy. There are two sorts.
// A [Method] finds a credential in a request and says whose it is. An [External]
// asks a service whether to allow the request, and may learn the caller too.
//
//	Method.Prove -> find the credential -> checker.check
//	    keyList         API keys listed in the block
//	    jwtChecker      a signature, by a secret, fixed public keys or publishedKeys (JWKS)
//	    introspector    a call to the token's issuer (RFC 7662)
//	  the last two: tokenInfo -> rules.callerOf -> newCaller
//
//	External.Ask -> cache -> callHTTP or callGRPC -> finishAllow -> newCaller
//
// To add a sort of credential, write a checker and choose it in newMethod.
//
// # Invariants
//
//   - A wrong credential is a nil caller with a reason. An error means that it could
//     not be checked. fail_open admits a request only for an error that IsOutage.
//   - Only successes are cached, and a token never beyond its expiry and leeway.
//     Each cache is bounded, and is keyed by hashes, not by credentials.
//   - A caller that a token or a service describes gets only the roles and
//     namespaces that the provider's policy.Grants allow.
//   - A provider that a change of policy leaves alone keeps its caches, keys and connections.
//
// # Locks
//
// Each cache shard, publishedKeys and introspector has one mutex. None is held
// together with another, or during a call to a server. Requests that need the
// same key set or the same introspection share one call.
package provider
