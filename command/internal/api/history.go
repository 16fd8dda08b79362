package api

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// The bounds on one answer.
const (
	maxListedRevisions = 1000
	// maxListedObjects is for each revision of a list.
	maxListedObjects = 100
	maxDifferences   = 10_000
)

func historyRoutes() []route {
	return []route{{
		method: http.MethodGet, path: sys + "history", summary: "List the policy's revisions, newest first", policy: policy.ReadOnly, scope: scopeWholePolicy,
		handle: listHistory, takesList: true, query: []string{"kind", "name", "limit", "after"},
		id: "listRevisions", response: dataOf[History](),
	}, {
		method: http.MethodGet, path: sys + "history/{revision}", summary: "Read what one revision changed", policy: policy.ReadOnly, scope: scopeWholePolicy,
		handle: showRevision, query: []string{"limit", "after"},
		id: "readRevision", response: dataOf[ShownRevision](),
	}, {
		method: http.MethodPut, path: sys + "history/{revision}/rollback", summary: "Undo one revision, as a new one", policy: policy.Root, scope: scopeWholePolicy,
		handle: rollBack, body: bodyOf[rollbackRequest](), query: []string{"force"},
		id: "rollBackRevision", response: dataOf[RolledBack](), dryRun: dryRunByHandler,
	}}
}

// History is the data of sys/history.
type History struct {
	Revisions []ListedRevision `json:"revisions"`
	// Current is the revision that the policy is at, which may not be kept.
	Current uint64 `json:"current_revision"`
	// Next is the "after" of the next page, if there is one.
	Next uint64 `json:"next,omitzero"`
}

// RevisionHead is what the list and the read of a revision share.
type RevisionHead struct {
	Number uint64    `json:"revision"`
	Time   time.Time `json:"time"`
	Author string    `json:"author"`
	// Accessor is that of the admin token that made the revision, if one did. Node is the node that took the write.
	Accessor string `json:"accessor,omitzero"`
	Node     string `json:"node"`
	Message  string `json:"message"`
	// Undoes is set for a rollback.
	Undoes      uint64 `json:"undoes,omitzero"`
	ObjectCount int    `json:"object_count"`
}

func headOf(r *policy.Revision) RevisionHead {
	o := r.Origin
	return RevisionHead{Number: r.Number, Time: o.Time, Author: o.Author(), Accessor: o.Accessor, Node: o.Node, Message: o.Message, Undoes: r.Undoes, ObjectCount: r.Count}
}

// ListedRevision is a revision with the first of its objects that the call asked for.
type ListedRevision struct {
	RevisionHead
	Objects []ListedObject `json:"objects"`
}

// ListedObject is one object of a ListedRevision.
type ListedObject struct {
	Action config.Action `json:"action"`
	policy.Ref
}

// ShownRevision is the data of sys/history/N.
type ShownRevision struct {
	RevisionHead
	Objects []config.Difference `json:"objects"`
	// Next is the "after" of the next page of objects, if there is one.
	Next uint64 `json:"next,omitzero"`
}

// numberedPage is the paging of a list whose items have numbers.
type numberedPage struct {
	// Limit is the most items to return. Zero or less means as many as one answer may have.
	Limit int32  `json:"limit"`
	After uint64 `json:"after"`
}

func (p numberedPage) size(most int) int {
	if p.Limit <= 0 {
		return most
	}
	return min(int(p.Limit), most)
}

type historyQuery struct {
	Kind []string `json:"kind"`
	Name *string  `json:"name"`
	numberedPage
}

func listHistory(c *call) (*reply, error) {
	in, err := query[historyQuery](c)
	if err != nil {
		return nil, err
	}
	wanted, err := in.filter()
	if err != nil {
		return nil, err
	}
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	if policy.LevelOf(state) < policy.HistoryLevel {
		c.warnings = append(c.warnings, "the history begins once every member is upgraded, and the cluster reaches feature level 2")
	}
	history := History{Revisions: []ListedRevision{}, Current: policy.RevisionOf(state)}
	for revision := range policy.NewestRevisions(state) {
		if in.After != 0 && revision.Number >= in.After {
			continue
		}
		objects := c.listObjects(revision, wanted)
		// A revision that is kept without its objects may have changed any.
		if len(objects) == 0 && revision.Objects != nil {
			continue
		}
		if count := len(history.Revisions); count == in.size(maxListedRevisions) {
			history.Next = history.Revisions[count-1].Number
			break
		}
		history.Revisions = append(history.Revisions, ListedRevision{headOf(revision), objects})
	}
	return data(c, history)
}

func (q historyQuery) filter() (wanted func(policy.Ref) bool, _ error) {
	kinds, err := revisedKindsNamed(q.Kind)
	if err != nil {
		return nil, invalid(schema.Within("kind", err))
	}
	return func(ref policy.Ref) bool {
		return (len(kinds) == 0 || slices.Contains(kinds, ref.Kind)) && (q.Name == nil || *q.Name == ref.Name)
	}, nil
}

// revisedKindsNamed is kindsNamed, and also takes a type alone, such as "rate-limit", and the kinds that files cannot hold.
func revisedKindsNamed(names []string) (kinds []policy.Kind, _ error) {
	for _, name := range names {
		i := slices.IndexFunc(policy.Kinds(), func(info policy.KindInfo) bool {
			return policy.MakesRevisions(info.Kind) && (string(info.Kind) == name || (name != "" && info.Type == name))
		})
		if i >= 0 {
			kinds = append(kinds, policy.Kinds()[i].Kind)
			continue
		}
		named, err := kindsNamed([]string{name})
		if err != nil {
			return nil, err
		}
		kinds = append(kinds, named...)
	}
	return kinds, nil
}

func (c *call) listObjects(revision *policy.Revision, wanted func(policy.Ref) bool) []ListedObject {
	objects := []ListedObject{}
	for _, object := range revision.Objects {
		if len(objects) == maxListedObjects {
			break
		}
		if ref := c.hideRef(object.Ref); wanted(ref) {
			objects = append(objects, ListedObject{config.ActionOf(object), ref})
		}
	}
	return objects
}

// revision returns the revision that the call's path names.
func (c *call) revision(state *policy.State) (*policy.Revision, error) {
	number, err := strconv.ParseUint(c.params["revision"], 10, 64)
	if err != nil {
		return nil, invalidf("%.80q is not the number of a revision", c.params["revision"])
	}
	revision, err := policy.FindRevision(state, number)
	if err != nil {
		return nil, failf(http.StatusNotFound, "%v", err)
	}
	return revision, nil
}

func showRevision(c *call) (*reply, error) {
	page, err := query[numberedPage](c)
	if err != nil {
		return nil, err
	}
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	revision, err := c.revision(state)
	if err != nil {
		return nil, err
	}
	shown := ShownRevision{RevisionHead: headOf(revision)}
	rest := revision.Objects[min(page.After, uint64(len(revision.Objects))):]
	shown.Objects, err = c.differences(config.Differ{Secrecy: policy.SecrecyOfHistory(state)}, rest, page.size(maxDifferences))
	if err != nil {
		return nil, err
	}
	if len(shown.Objects) < len(rest) {
		shown.Next = page.After + uint64(len(shown.Objects))
	}
	return data(c, shown)
}

// differences describes the first objects: at most limit, and fewer if they are large.
func (c *call) differences(differ config.Differ, objects []policy.RevisedObject, limit int) ([]config.Difference, error) {
	const maxSize = maxTransferBytes / 4
	differences := []config.Difference{}
	for size := 0; len(differences) < min(limit, len(objects)) && size < maxSize; {
		difference, err := differ.Revised(objects[len(differences)])
		if err = cmp.Or(err, c.ctx.Err()); err != nil {
			return nil, err
		}
		size += len(difference.Before) + len(difference.After) + len(difference.Diff)
		differences = append(differences, c.hideDifference(difference))
	}
	return differences, nil
}
