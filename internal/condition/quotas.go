package condition

import (
	"github.com/expr-lang/expr/ast"

	"github.com/authd-proxy/authd/internal/feature"
)

// QuotaName names a quota that an expression reads, as quotas["name"] or slots["name"].
type QuotaName struct {
	Name string
	// IsConcurrency tells a concurrency quota from a rate limit, which may have the same name.
	IsConcurrency bool
}

// QuotaReading is the state of the bucket that a request has in one quota.
type QuotaReading struct {
	Limit, Used, Remaining float64
	// Known is false if the bucket could not be read. It then counts as full.
	Known bool
}

// QuotaReader reads the buckets of one request. It may wait.
type QuotaReader interface {
	ReadQuota(QuotaName) QuotaReading
}

const (
	quotaLevel feature.Level = 2
	// quotaExample is how an error shows a reading.
	quotaExample = `name a quota outright and one of remaining, used, limit and known, as in quotas["daily"].remaining`
)

var quotaAmounts = map[string]func(QuotaReading) float64{
	"limit":     func(q QuotaReading) float64 { return q.Limit },
	"remaining": func(q QuotaReading) float64 { return q.Remaining },
	"used":      func(q QuotaReading) float64 { return q.Used },
}

func namesQuotas(identifier string) bool { return identifier == "quotas" || identifier == "slots" }

// quotaNamedBy reports whether node is quotas["name"] or slots["name"].
func quotaNamedBy(node ast.Node) (QuotaName, bool) {
	member, ok := node.(*ast.MemberNode)
	if !ok {
		return QuotaName{}, false
	}
	kind := nameOf(member.Node)
	name, constant := member.Property.(*ast.StringNode)
	if !constant || !namesQuotas(kind) {
		return QuotaName{}, false
	}
	return QuotaName{Name: name.Value, IsConcurrency: kind == "slots"}, true
}

// linkQuota replaces node, which is a field of quota.
func (l *linker) linkQuota(node *ast.Node, quota QuotaName, field string) {
	// The bucket may depend on the caller, its claims and the route.
	l.requireStage(*node, "what is left of a quota", Authorised)
	l.program.Need = l.program.Need.Max(feature.Need{Level: quotaLevel, Feature: "reading a quota in an expression"})
	l.program.Quotas = append(l.program.Quotas, quota)
	index := lastIndex(l, l.program.Quotas)
	if amount := quotaAmounts[field]; amount != nil {
		replace(l, node, "quotas[]."+field, func(r *run, args []any) (float64, error) { return amount(r.readQuota(args)), nil }, index)
	} else if field == "known" {
		replace(l, node, "quotas[].known", func(r *run, args []any) (bool, error) { return r.readQuota(args).Known, nil }, index)
	} else {
		l.fail(*node, "%s", quotaExample)
	}
}

func (r *run) readQuota(args []any) QuotaReading {
	return r.Quotas.ReadQuota(r.program.Quotas[args[0].(int)])
}
