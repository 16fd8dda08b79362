package api

import (
	"net/http"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/wallclock"
)

func userTokenRoutes() []route {
	const path = sys + "users/{name}/tokens/{token}"
	return []route{
		{
			method: http.MethodPut, path: path, summary: "Add or replace one named token of a user", policy: policy.UserAdmin, scope: scopeObject, delegable: true, handle: putUserToken, body: bodyOf[policy.NamedToken](),
			id: "writeUserToken", response: noContentOrWarnings, dryRun: dryRunPreviewed, versioned: true,
		},
		{
			method: http.MethodDelete, path: path, summary: "Remove one named token of a user", policy: policy.UserAdmin, scope: scopeObject, delegable: true, handle: deleteUserToken,
			id: "deleteUserToken", response: noContent, dryRun: dryRunPreviewed, versioned: true,
		},
	}
}

func putUserToken(c *call) (*reply, error) {
	token, err := input[policy.NamedToken](c)
	if err != nil {
		return nil, err
	}
	if token.Name != "" && token.Name != c.params["token"] {
		return nil, invalidf("name: the body says %.80q but the path says %.80q", token.Name, c.params["token"])
	}
	token.Name = c.params["token"]
	err = c.editUser(func(user *policy.User) (*policy.User, error) {
		changed, err := user.WithToken(token)
		return changed, invalid(err)
	})
	if err != nil || token.ExpiresAt.IsZero() || token.ExpiresAt.After(wallclock.Now()) {
		return nil, err
	}
	c.warnings = append(c.warnings, "expires_at is in the past, so the token is refused from now on")
	return data[*struct{}](c, nil)
}

// deleteUserToken fails for a name that the user lacks, since a misspelt one would leave a leaked token valid.
func deleteUserToken(c *call) (*reply, error) {
	return nil, c.editUser(func(user *policy.User) (*policy.User, error) {
		name := c.params["token"]
		changed, found := user.WithoutToken(name)
		if found {
			return changed, nil
		}
		var names []string
		for _, token := range user.NamedTokens {
			names = append(names, token.Name)
		}
		return nil, failf(http.StatusNotFound, "%s has no token called %.80q%s", policy.RefOf(user), name, schema.Suggest(name, names))
	})
}

// editUser writes what edit makes of the user that the path names. Edits that race all succeed.
func (c *call) editUser(edit func(*policy.User) (*policy.User, error)) error {
	users := collection{policy.KindUser.Info()}
	_, err := users.change(c, func(state *policy.State) ([]policy.Change, error) {
		old, err := users.visible(c, state)
		if err != nil {
			return nil, err
		}
		changed, err := edit(c.visibleForm(old.Object).(*policy.User))
		if err != nil {
			return nil, err
		}
		return []policy.Change{policy.Put(changed).IfUnchanged(old)}, nil
	})
	if err == nil {
		c.showWrittenVersion(policy.Ref{Kind: policy.KindUser, Name: users.name(c)})
	}
	return err
}
