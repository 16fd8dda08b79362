package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/internal/observe/top"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const maxTopRows = 1000

func topRoute() route {
	return route{
		method: http.MethodGet, path: sys + "top", summary: "List the busiest users, namespaces, addresses or routes of the cluster",
		policy: policy.ReadOnly, scope: scopeCluster, delegable: true, handle: readTop, local: true, query: []string{"by", "window", "limit"},
		id: "readTop", response: dataOf[Top](),
	}
}

// Top is the data of sys/top.
type Top struct {
	By     top.Dimension `json:"by"`
	Window string        `json:"window"`
	// Since is when the counts begin, which is a little longer ago than Window.
	Since time.Time `json:"since"`
	// Requests also counts those that are in no row.
	Requests uint64 `json:"requests"`
	// MaxError is the most requests that any row may lack.
	MaxError uint64    `json:"max_error"`
	Rows     []top.Row `json:"rows"`
	// Nodes names the members whose requests are counted, and Missing the others.
	Nodes   []string      `json:"nodes"`
	Missing []MissingNode `json:"missing"`
}

// MissingNode is a member that did not answer.
type MissingNode struct {
	NodeID string `json:"node_id"`
	Error  string `json:"error"`
}

type topRequest struct {
	By     top.Dimension `json:"by"`
	Window string        `json:"window"`
	Limit  *uint32       `json:"limit"`
}

func readTop(c *call) (*reply, error) {
	q, limit, err := c.topQuery()
	if err != nil {
		return nil, err
	}
	request, err := json.Marshal(q)
	if err != nil {
		return nil, err
	}
	answers := c.server.config.Cluster.Gather(c.ctx, top.Topic, request)
	slices.SortFunc(answers, func(a, b cluster.Reply) int { return strings.Compare(a.NodeID, b.NodeID) })
	found := Top{By: q.By, Window: schema.Duration(q.Window).String(), Since: time.Unix(q.Since(), 0).UTC(), Nodes: []string{}, Missing: []MissingNode{}}
	var summaries []top.Summary
	for _, answer := range answers {
		var summary top.Summary
		if answer.Err == nil {
			answer.Err = json.Unmarshal(answer.Body, &summary)
		}
		if answer.Err != nil {
			reason := whyMissing(answer.Err)
			found.Missing = append(found.Missing, MissingNode{NodeID: answer.NodeID, Error: reason})
			c.warnings = append(c.warnings, fmt.Sprintf("the counts lack the requests of node %s: %s", answer.NodeID, reason))
			continue
		}
		found.Nodes = append(found.Nodes, answer.NodeID)
		summaries = append(summaries, summary)
	}
	ranking := top.Rank(summaries, limit)
	found.Requests = ranking.Requests
	found.MaxError = ranking.MaxError
	found.Rows = ranking.Rows
	if c.isScoped() {
		c.hideMembers(&found)
	}
	return data(c, found)
}

// hideMembers leaves a scoped token only the fact that counts are missing.
func (c *call) hideMembers(found *Top) {
	c.warnings = nil
	found.Nodes = []string{}
	if len(found.Missing) > 0 {
		c.warnings = []string{someNodeMissing}
		found.Missing = []MissingNode{{Error: someNodeMissing}}
	}
}

// topQuery reads the call's parameters. Inside a namespace, the query covers only what lies in that.
func (c *call) topQuery() (q top.Query, limit int, err error) {
	in, err := query[topRequest](c)
	if err != nil {
		return q, 0, err
	}
	var window schema.Duration
	if window.Parse(cmp.Or(in.Window, "1m")) != nil {
		return q, 0, invalidf("window: must be 1m, 5m or 1h, not %.80q", in.Window)
	}
	q = top.Query{By: cmp.Or(in.By, top.ByUser), Window: time.Duration(window), Namespace: cmp.Or(c.namespace, c.filter), Now: time.Now().Unix()}
	if c.isScoped() && q.By != top.ByUser && q.By != top.ByNamespace {
		return q, 0, deniedf("by: a scoped token can list only users and namespaces")
	}
	if q.By == top.ByAddress && q.Namespace != "" {
		return q, 0, invalidf("by: addresses lie in no namespace, so they are listed only in the root namespace")
	}
	rows := *cmp.Or(in.Limit, new(uint32(top.DefaultRows)))
	if rows < 1 || rows > maxTopRows {
		return q, 0, invalidf("limit: must be from 1 to %d", maxTopRows)
	}
	return q, int(rows), invalid(q.Validate())
}

// whyMissing says why a member gave no summary.
func whyMissing(err error) string {
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return "the node did not answer in time"
	// Release 0.1 reports an unknown topic only in these words.
	case strings.HasSuffix(err.Error(), fmt.Sprintf("does not answer on %q", top.Topic)):
		return "the node runs an older release, which does not count callers"
	default:
		return err.Error()
	}
}
