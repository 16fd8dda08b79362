package api

import (
	"net/http"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

type keysRequest struct {
	Entries []string `json:"entries" authd:"required"`
}

type pairsRequest struct {
	Entries map[string]string `json:"entries" authd:"required"`
}

type lookupRequest struct {
	Key string `json:"key" authd:"required"`
}

// lookup is the data of a list's or a map's lookup route.
type lookup struct {
	Found bool   `json:"found"`
	Value string `json:"value"`
}

func entryRoutes() []route {
	add := editRoute(policy.KindList, "add", "Add entries to one list", addRequest.edit)
	add.response = noContentOrWarnings
	set := func(in pairsRequest) (policy.EntryEdit, error) { return policy.EntryEdit{Set: in.Entries}, nil }
	remove := func(in keysRequest) (policy.EntryEdit, error) { return policy.EntryEdit{Remove: in.Entries}, nil }
	return []route{
		add,
		editRoute(policy.KindList, "remove", "Remove entries from one list", remove),
		lookupRoute(policy.KindList),
		editRoute(policy.KindMap, "set", "Add or replace entries of one map", set),
		editRoute(policy.KindMap, "remove", "Remove entries from one map", remove),
		lookupRoute(policy.KindMap),
	}
}

func editRoute[T any](kind policy.Kind, verb, summary string, editOf func(T) (policy.EntryEdit, error)) route {
	handle := func(c *call) (*reply, error) {
		// A whole list, read from a file, is larger than other bodies.
		body, err := c.body(maxApplySize)
		if err != nil {
			return nil, err
		}
		var in T
		if err := schema.Decode(body, &in); err != nil {
			return nil, invalid(err)
		}
		edit, err := editOf(in)
		if err != nil {
			return nil, invalid(err)
		}
		edit.Ref = policy.Ref{Kind: kind, Name: c.params["name"]}
		_, err = c.write(func(state *policy.State) (policy.Command, error) {
			if err := c.checkVersion(edit.Ref, state.Record(edit.Ref)); err != nil {
				return policy.Command{}, err
			}
			if state.Record(edit.Ref) == nil {
				return policy.Command{}, errNotFound
			}
			c.warnings = lastingEntryWarnings(state.Record(edit.Ref).Object, edit)
			return policy.Command{Edit: &edit}, nil
		})
		if err != nil {
			return nil, err
		}
		c.showWrittenVersion(edit.Ref)
		if len(c.warnings) == 0 {
			return nil, nil
		}
		return data[*struct{}](c, nil)
	}
	return route{
		method: http.MethodPut, path: sys + kind.Info().Path + "/{name}/" + verb, summary: summary, policy: policy.Root, scope: scopeCluster, handle: handle, body: bodyOf[T](),
		id: verb + capitalised(string(kind)) + "Entries", response: noContent, dryRun: dryRunPreviewed, versioned: true,
	}
}

func lookupRoute(kind policy.Kind) route {
	handle := func(c *call) (*reply, error) {
		in, err := query[lookupRequest](c)
		if err != nil {
			return nil, err
		}
		view, err := c.view()
		if err != nil {
			return nil, err
		}
		table := view.Tables[condition.TableName{Name: c.params["name"], IsMap: kind == policy.KindMap}]
		if table == nil {
			return nil, errNotFound
		}
		if !c.isRoot() && c.secrecy().HoldsSecrets(policy.Ref{Kind: kind, Name: c.params["name"]}) {
			return nil, deniedf("this %s holds credentials, so only a root token may look a value up in it", kind)
		}
		c.showVersion(view.State.Record(policy.Ref{Kind: kind, Name: c.params["name"]}))
		value, found := table.Find(in.Key)
		return data(c, lookup{found, value})
	}
	return route{
		method: http.MethodGet, path: sys + kind.Info().Path + "/{name}/lookup", summary: "Look a value up in one " + string(kind) + ", as a rule would",
		policy: policy.ReadOnly, scope: scopeCluster, handle: handle, query: []string{"key"},
		id: "lookUp" + capitalised(string(kind)) + "Entry", response: dataOf[lookup](), versioned: true,
	}
}
