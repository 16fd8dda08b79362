package api

import (
	"fmt"
	"net/http"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const maxApplySize = 32 << 20

func applyRoutes() []route {
	return []route{
		{
			method: http.MethodPut, path: sys + "apply", summary: "Write many objects as one atomic change. Below root, only as a dry run", policy: policy.ReadOnly, scope: scopeWholePolicy, handle: apply, body: bodyOf[applyRequest](),
			id: "applyPolicy", response: dataOf[Applied](), dryRun: dryRunByHandler, versioned: true,
		},
		{
			method: http.MethodGet, path: sys + "export", summary: "Print the policy as HCL", policy: policy.ReadOnly, scope: scopeWholePolicy, handle: export,
			id: "exportPolicy", response: dataOf[exported](), versioned: true,
		},
	}
}

type applyRequest struct {
	// Objects has a list for each kind.
	Objects map[string][]struct{} `json:"objects"`
	DryRun  bool                  `json:"dry_run"`
	Prune   bool                  `json:"prune"`
	// Kinds confines Prune, and Force lets it run with no objects.
	Kinds []string `json:"kinds"`
	Force bool     `json:"force"`
	// Owner marks the objects, and confines Prune to those that have this mark.
	Owner *string `json:"owner"`
	// IfRevision refuses the call unless the policy is at this revision.
	IfRevision *uint64 `json:"if_revision"`
	// NoSecrets makes root's dry run discard the secrets, as that of any other token does.
	NoSecrets bool `json:"no_secrets"`
}

// Applied is the data of sys/apply.
type Applied struct {
	DryRun bool `json:"dry_run"`
	// Revision is the one that a dry run saw, or that a write left. It is nil until the cluster makes revisions.
	Revision         *uint64             `json:"revision,omitempty"`
	SecretsDiscarded bool                `json:"secrets_discarded"`
	Changes          []config.Difference `json:"changes"`
}

func (c *call) readApplyRequest() (in applyRequest, objects schema.Value, err error) {
	body, err := c.body(maxApplySize)
	if err != nil {
		return in, objects, err
	}
	if err := schema.Decode(body.Without("objects"), &in); err != nil {
		return in, objects, invalid(err)
	}
	in.DryRun = in.DryRun || c.dryRun
	in.NoSecrets = in.NoSecrets || !c.isRoot()
	switch {
	case !in.DryRun && !c.isRoot():
		err = deniedBecause("only a root token may apply; any other may make a dry run")
	case !in.DryRun && in.NoSecrets:
		err = invalidf("no_secrets: this is only for a dry run, so nothing was done")
	case in.Owner != nil:
		err = invalid(schema.Within("owner", policy.ValidateName(*in.Owner)))
	}
	objects, _ = body.Get("objects")
	return in, objects, err
}

func apply(c *call) (*reply, error) {
	in, objects, err := c.readApplyRequest()
	if err != nil {
		return nil, err
	}
	changes, err := c.decodeAll(objects, in)
	if err != nil {
		return nil, err
	}
	// Hashing the passwords may have taken minutes, so read the policy again.
	c.cachedView = nil
	before, err := c.state()
	if err != nil {
		return nil, err
	}
	changes, err = c.bindOverrides(before, changes)
	if err != nil {
		return nil, err
	}
	changes = c.skipExpired(changes)
	c.warnOfReplacements(before, changes)
	if in.NoSecrets {
		return c.planWithoutSecrets(in, before, changes)
	}
	return c.applyChanges(in, before, changes)
}

func (c *call) applyChanges(in applyRequest, before *policy.State, changes []policy.Change) (*reply, error) {
	if rejection := c.secrecy().UnmaskAll(changes); rejection != nil {
		return nil, locatedFailure(rejection)
	}
	command, err := c.planApply(before, in, changes)
	if err != nil {
		return nil, err
	}
	if err := c.checkPrimary(before, command); err != nil && !in.DryRun {
		return nil, err
	}
	applied := Applied{DryRun: in.DryRun, Revision: shownRevision(before)}
	after, result := before.Apply(command)
	if result.Err == nil && len(result.Changed) > 0 {
		if in.DryRun {
			result.Err, err = c.server.config.Cluster.CheckFeatureLevel(c.ctx, command)
		} else {
			result, err = c.server.config.Cluster.Write(c.ctx, command)
		}
		if err != nil {
			return nil, err
		}
	}
	if rejection := result.Err; rejection != nil {
		return nil, locatedFailure(rejection)
	}
	if !in.DryRun && result.Revision > 0 {
		applied.Revision = &result.Revision
	}
	applied.Changes = c.describeChanges(config.Differ{Secrecy: policy.SecrecyOfChange(before, after)}, before, after, result.Changed)
	return data(c, applied)
}

func locatedFailure(rejection *policy.Error) error {
	return &failure{status: statusOf(rejection), Messages: []string{rejection.Error()}, Object: rejection.Ref, Field: rejection.Field}
}

// decodeAll returns a write for each object of each kind. It is sealed, unless its secrets are to be discarded.
func (c *call) decodeAll(kinds schema.Value, in applyRequest) (changes []policy.Change, err error) {
	if kinds.Kind != schema.Record {
		return nil, invalidf(`objects: expected a list for each kind, as in {"user": [{"name": "alice"}]}`)
	}
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	sealer := policy.NewSealer(state.Salt())
	for _, list := range kinds.Fields {
		kind := policy.Kind(list.Name)
		if kind.Info().Block == "" || list.Value.Kind != schema.List {
			return nil, invalidf("objects: %.80q must be a kind that files can hold, with a list of objects", list.Name)
		}
		for _, value := range list.Value.Items {
			object, err := policy.Decode(kind, value)
			if err == nil && in.Owner != nil {
				err = markOwner(object, *in.Owner)
			}
			if err != nil {
				ref := policy.RefOfValue(kind, value)
				return nil, &failure{status: http.StatusBadRequest, Messages: []string{fmt.Sprintf("%s: %v", ref, err)}, Object: ref, Field: schema.AsError(err).Path}
			}
			if err := c.ctx.Err(); err != nil {
				return nil, err
			}
			if !in.NoSecrets {
				sealer.Seal(object)
			}
			changes = append(changes, policy.Put(object))
		}
	}
	return changes, nil
}

func markOwner(object policy.Object, owner string) error {
	if own := policy.OwnerOf(object); own != "" && own != owner {
		return schema.Errorf("owner", "the block says %q, but it is applied for the owner %q", own, owner)
	}
	policy.SetOwner(object, owner)
	return nil
}

// exported is the data of sys/export.
type exported struct {
	HCL string `json:"hcl"`
}

func export(c *call) (*reply, error) {
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	if policy.LevelOf(state) >= policy.HistoryLevel {
		c.writer.Header().Set(etagHeader, policyETag(state))
	}
	objects := state.FileObjects()
	for i, object := range objects {
		objects[i] = c.secrecy().Mask(c.withHiddenKey(object))
		if !c.isRoot() {
			objects[i] = c.secrecy().MaskEntries(objects[i])
		}
	}
	return data(c, exported{string(config.Print(objects))})
}
