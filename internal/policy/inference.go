package policy

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/schema"
)

// scan finds the credentials that the policy compares with secrets, and the lists and maps that hold secrets.
// It reads the whole policy, once.
func (s *Secrecy) scan() {
	if s.tables != nil {
		return
	}
	s.compared = map[condition.Read]bool{}
	s.tables = map[Ref]bool{}
	for _, object := range s.scanned() {
		for _, t := range s.texts(object) {
			switch {
			case t.isTemplate:
				s.scanTemplate(t)
			case t.read.Name != "" && t.hasSecret():
				s.compared[t.read] = true
			case t.path[len(t.path)-1] == "when":
				s.scanExpression(t.value.String(), false)
			}
		}
	}
}

// scanExpression notes the secrets of one expression. givesCredential says that its result is sent as a credential.
func (s *Secrecy) scanExpression(expression string, givesCredential bool) {
	for _, term := range condition.Terms(expression) {
		holdsSecrets := givesCredential || slices.ContainsFunc(term.Reads, s.isCredential)
		for _, table := range term.Tables {
			s.tables[tableRef(table)] = s.tables[tableRef(table)] || holdsSecrets
		}
		if (holdsSecrets && len(term.Tables) > 0) || len(s.secretLiterals(term, false)) > 0 {
			for _, read := range term.Reads {
				s.compared[readOf(read.Part, read.Name)] = true
			}
		}
	}
}

// HoldsSecrets reports whether ref is a list or a map in which the policy looks credentials up, or from which it
// fills a credential header.
func (s *Secrecy) HoldsSecrets(ref Ref) bool {
	if ref.Kind != KindList && ref.Kind != KindMap {
		return false
	}
	s.scan()
	return s.tables[ref]
}

// MaskEntries returns object, or, if it HoldsSecrets, a copy with one mask in place of all its entries.
func (s *Secrecy) MaskEntries(object Object) Object {
	if !s.HoldsSecrets(RefOf(object)) {
		return object
	}
	if list, ok := object.(*List); ok {
		masked := *list
		masked.Entries = []string{schema.Keep}
		masked.Expirations = nil
		return &masked
	}
	masked := *object.(*Map)
	masked.Entries = map[string]string{schema.Keep: schema.Keep}
	return &masked
}

func hasMaskedEntries(object Object) bool {
	switch table := object.(type) {
	case *List:
		return slices.Equal(table.Entries, []string{schema.Keep})
	case *Map:
		return len(table.Entries) == 1 && table.Entries[schema.Keep] == schema.Keep
	}
	return false
}

func keepEntries(object, stored Object) {
	switch table := object.(type) {
	case *List:
		table.Entries = stored.(*List).Entries
		table.Expirations = stored.(*List).Expirations
	case *Map:
		table.Entries = stored.(*Map).Entries
	}
}

// TestsGuess reports whether the policy compares this header, query argument or cookie with a secret, so that
// explaining a request that carries it would tell a right guess from a wrong one. part is spelled as in a condition.
func (s *Secrecy) TestsGuess(part, name string) bool {
	read := readOf(part, name)
	if !s.isCredential(read) {
		return false
	}
	s.scan()
	return s.compared[read] || s.compared[condition.Read{Part: part}]
}

// CheckQuota reports why only root may write object in the place of old, which may be nil. A quota's usage shows
// whether its condition held and what it groups by, so a quota that reads a secret reveals it, a guess at a time.
// What the stored quota already has may stay.
func (s *Secrecy) CheckQuota(object Object, old *Record) error {
	q, isQuota := object.(quotaObject)
	if !isQuota {
		return nil
	}
	var stored quotaObject = new(RateLimit)
	if old != nil {
		stored = old.Object.(quotaObject)
	}
	if q.scope().When != stored.scope().When {
		if err := s.checkCondition(q.scope().When); err != nil {
			return schema.Within("when", err)
		}
	}
	if q.grouping() != stored.grouping() {
		return s.checkGrouping(q.grouping())
	}
	return nil
}

func (s *Secrecy) checkCondition(when string) error {
	const refusal = "only a root token may write a condition that reads %s, which can hold a credential"
	for _, term := range condition.Terms(when) {
		for _, read := range term.Reads {
			if s.mayBeCredential(read) {
				return fmt.Errorf(refusal, fmt.Sprintf("%s[%.80q]", read.Part, cmp.Or(read.Name, "*")))
			}
		}
		for _, table := range term.Tables {
			if s.HoldsSecrets(tableRef(table)) {
				return fmt.Errorf(refusal, tableRef(table))
			}
		}
	}
	return nil
}
