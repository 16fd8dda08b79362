package api_test

import "testing"

func TestTokensAreLookedUpAsVaultsClientsDo(t *testing.T) {
	root := start(t)
	created := root.put("auth/token/create", `{"policy":"quota-admin"}`).is(200)
	token := created.field("auth.client_token")
	byAccessor := `{"accessor":"` + created.field("auth.accessor") + `"}`
	root.as(token).get("auth/token/lookup-self").is(200, `"id":"`+token+`"`)
	root.put("auth/token/lookup", `{"token":"`+token+`"}`).is(200, "quota-admin")
	root.put("auth/token/lookup-accessor", byAccessor).is(200, "quota-admin", `"id":""`).lacks(token)
	root.put("auth/token/revoke-accessor", byAccessor).is(204)
	root.put("auth/token/lookup", `{"token":"`+token+`"}`).is(403, "bad token")
	root.put("auth/token/lookup-accessor", byAccessor).is(400, "invalid accessor")

	root.with("X-Vault-Wrap-TTL", "60").put("auth/token/create", `{}`).is(400, "wrapping")
	root.list("auth/token/accessors").is(404)
	root.with("X-Vault-Wrap-TTL", "0s").put("auth/token/create", `{}`).is(200)
}

func TestPruningNothingButDeletesNeedsForce(t *testing.T) {
	root := start(t)
	root.put("sys/users/ann", `{}`).is(204)
	root.put("sys/apply", `{"prune":true,"objects":{"user":[]}}`).is(400, "force")
	root.put("sys/apply", `{"prune":true,"force":true,"objects":{}}`).is(200, `"delete"`)
}
