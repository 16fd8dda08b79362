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
			method: http.MethodPut, path: sys + "apply", summary: "Write many objects as one atomic change", policy: policy.Root, scope: scopeWholePolicy, handle: apply, body: bodyOf[applyRequest](),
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
}

// Applied is the data of sys/apply.
type Applied struct {
	DryRun  bool            `json:"dry_run"`
	Changes []AppliedChange `json:"changes"`
}

// AppliedChange is one object that differs. Before and After are HCL, with no secrets.
type AppliedChange struct {
	// Action is "create", "update" or "delete".
	Action string `json:"action"`
	policy.Ref
	Before string `json:"before"`
	After  string `json:"after"`
}

func apply(c *call) (*reply, error) {
	body, err := c.body(maxApplySize)
	if err != nil {
		return nil, err
	}
	var in applyRequest
	if err := schema.Decode(body.Without("objects"), &in); err != nil {
		return nil, invalid(err)
	}
	in.DryRun = in.DryRun || c.dryRun
	objects, _ := body.Get("objects")
	changes, err := c.decodeAll(objects)
	if err != nil {
		return nil, err
	}
	// Hashing the passwords may have taken minutes, so read the policy again.
	c.cachedView = nil
	before, err := c.state()
	if err != nil {
		return nil, err
	}
	if rejection := c.secrecy().UnmaskAll(changes); rejection != nil {
		return nil, locatedFailure(rejection)
	}
	command, err := c.planApply(before, in, changes)
	if err != nil {
		return nil, err
	}
	if err := c.pinPolicy(before, &command); err != nil {
		return nil, err
	}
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
	changed := c.describeChanges(before, after, result.Changed)
	return data(c, Applied{in.DryRun, changed})
}

func locatedFailure(rejection *policy.Error) error {
	return &failure{status: statusOf(rejection), Messages: []string{rejection.Error()}, Object: rejection.Ref, Field: rejection.Field}
}

// decodeAll returns a sealed write for each object of each kind.
func (c *call) decodeAll(kinds schema.Value) (changes []policy.Change, err error) {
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
			if err != nil {
				name, _ := value.Get("name")
				ref := policy.Ref{Kind: kind, Name: name.Text}
				return nil, &failure{status: http.StatusBadRequest, Messages: []string{fmt.Sprintf("%s: %v", ref, err)}, Object: ref, Field: schema.AsError(err).Path}
			}
			if err := c.ctx.Err(); err != nil {
				return nil, err
			}
			sealer.Seal(object)
			changes = append(changes, policy.Put(object))
		}
	}
	return changes, nil
}

func (c *call) describeChanges(before, after *policy.State, refs []policy.Ref) []AppliedChange {
	changes := []AppliedChange{}
	keys := 0
	for _, ref := range refs {
		if ref.Kind == policy.KindKey {
			keys++
			continue
		}
		change := AppliedChange{"update", ref, c.printRecord(before.Record(ref)), c.printRecord(after.Record(ref))}
		if change.After == "" {
			change.Action = "delete"
		} else if change.Before == "" {
			change.Action = "create"
		}
		changes = append(changes, change)
		// Looking for a misspelt name reads every user, so a large change gets only its first warnings.
		const maxChecked = 100
		if record := after.Record(ref); record != nil && len(changes) <= maxChecked {
			for _, warning := range policy.LikelyMistakes(after, record.Object) {
				c.warnings = append(c.warnings, fmt.Sprintf("%s: %s", ref, warning))
			}
		}
	}
	if keys > 0 {
		c.warnings = append(c.warnings, fmt.Sprintf("issued keys that go with the deleted users: %d", keys))
	}
	return changes
}

func (c *call) printRecord(record *policy.Record) string {
	if record == nil {
		return ""
	}
	return string(config.Print([]policy.Object{c.secrecy().Mask(record.Object)}))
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
		objects[i] = c.secrecy().Mask(object)
		if !c.isRoot() {
			objects[i] = c.secrecy().MaskEntries(objects[i])
		}
	}
	return data(c, exported{string(config.Print(objects))})
}
