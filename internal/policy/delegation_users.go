package policy

import (
	"bytes"
	"cmp"
	"errors"
	"reflect"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/keypart"
	"github.com/authd-proxy/authd/internal/schema"
)

// These list the fields of a user that a token below root may change. So a new field is kept from them until it is listed.
var (
	scopedUserFields = strings.Fields(`name description namespace roles disabled username password password_hash passwordless
		tokens named_tokens header_values max_concurrent_requests queue_timeout ip_filter`)
	// A subject could claim another tenant's certificates, labels are the cluster's metrics, and an owner decides who prunes.
	userAdminFields = append([]string{"mtls", "metric_labels", "owner"}, scopedUserFields...)
)

// WithoutRouting returns what a scoped token may see of object. A user's own routes, and their defaults, name backends.
func WithoutRouting(object Object) Object {
	user, isUser := object.(*User)
	if !isUser {
		return object
	}
	shown := *user
	shown.Routes = nil
	shown.Forwarding = Forwarding{}
	return &shown
}

// AdmitUser checks a user that a token below root is writing in the place of old, which may be nil. It gives written the
// stored value of each field that the token may not change. body is what the client sent: a field that it leaves out
// is kept, and one that it sets must read as it did.
func (a *AdminToken) AdmitUser(secrecy *Secrecy, written, old *User, body schema.Value) error {
	stored := cmp.Or(old, &User{})
	if err := a.CheckRoles(stored.Roles, written.Roles); err != nil {
		return schema.Within("roles", err)
	}
	allowed := userAdminFields
	seen := secrecy.Mask(stored)
	if a.IsScoped() {
		allowed = scopedUserFields
		seen = WithoutRouting(seen)
	}
	// Both sides are masked, so that the answer does not tell a right guess at a secret from a wrong one.
	was := schema.Encode(seen, schema.ForFile)
	now := schema.Encode(secrecy.Mask(written), schema.ForFile)
	for _, spec := range schema.Specs(reflect.TypeFor[User]()) {
		if slices.Contains(allowed, spec.Name) {
			continue
		}
		before, _ := was.Get(spec.Name)
		after, isSet := now.Get(spec.Name)
		if _, given := body.Get(spec.Name); (given || isSet) && !reflect.DeepEqual(before, after) {
			return schema.Errorf(spec.Name, "this token may not change this field; leave it out to keep what is stored")
		}
		spec.Of(reflect.ValueOf(written).Elem()).Set(spec.Of(reflect.ValueOf(stored).Elem()))
	}
	if slices.ContainsFunc(written.Routes, func(r Route) bool { return !Within(written.Namespace, r.Namespace) }) {
		return schema.Errorf("namespace", "the user has a route of its own that does not reach this namespace")
	}
	if !a.IsScoped() {
		return nil
	}
	return cmp.Or(keepConcurrencyLimit(written, stored), a.checkUserNames(secrecy.state, written, old))
}

// keepConcurrencyLimit lets a user's own limit only tighten, since nothing records who has set it.
func keepConcurrencyLimit(written, stored *User) error {
	written.MaxConcurrentRequests = cmp.Or(written.MaxConcurrentRequests, stored.MaxConcurrentRequests)
	if stored.MaxConcurrentRequests != 0 && written.MaxConcurrentRequests > stored.MaxConcurrentRequests {
		return schema.Errorf("max_concurrent_requests", "a scoped token can only lower this, and it is %d", stored.MaxConcurrentRequests)
	}
	return nil
}

var errNameTaken = errors.New("this name is in use outside the token's namespace, and all namespaces share their names")

// checkUserNames keeps a scoped token from taking a name that means something outside its namespace.
func (a *AdminToken) checkUserNames(s *State, written, old *User) error {
	if old == nil && s.namesUser(written.Name, a.Namespace) {
		return schema.Within("name", errNameTaken)
	}
	hasLogin := written.Passwordless || written.PasswordHash != ""
	if !hasLogin || (old != nil && old.Login() == written.Login() && keepsPassword(written, old)) {
		return nil
	}
	// Users who share a login cannot share a password, so the refusal of one would confirm a guess at another's.
	for user := range All[*User](s) {
		if user.Login() == written.Login() && !Within(user.Namespace, a.Namespace) {
			return schema.Within("username", errNameTaken)
		}
	}
	return nil
}

func keepsPassword(written, old *User) bool {
	return written.Passwordless == old.Passwordless && (written.PasswordHash == schema.Keep || written.PasswordHash == old.PasswordHash)
}

// namesUser reports whether anything outside namespace singles out the user of this name, who need not exist. A
// route admits the users that it names from any namespace, and a quota for a user outranks every other.
func (s *State) namesUser(name, namespace string) bool {
	for _, info := range kinds {
		if info.Block == "" || info.Kind == KindUser {
			continue
		}
		for record := range s.Records(info.Kind) {
			if s.mentionsUser(record, name, namespace) {
				return true
			}
		}
	}
	return false
}

func (s *State) mentionsUser(record *Record, name, namespace string) (found bool) {
	switch o := record.Object.(type) {
	case *List:
		_, found = slices.BinarySearch(o.Entries, name)
		return found
	case *Map:
		_, found = o.Entries[name]
		return found
	case *QuotaOverride:
		if !strings.Contains(o.Key, name) || !slices.Contains(strings.Split(o.Key, keypart.Separator), name) {
			return false
		}
		of := s.overridableQuota(o.QuotaRef())
		return groupsByUser(of) && !Within(of.scope().Path, namespace)
	case *Route:
		if Within(o.Namespace, namespace) {
			return false
		}
		found = slices.Contains(o.Auth.Users, name)
	case quotaObject:
		if Within(o.scope().Path, namespace) {
			return false
		}
		found = o.scope().User == name
	}
	if found || !bytes.Contains(record.encoding(), []byte(name)) {
		return found
	}
	walkFields(reflect.ValueOf(record.Object), nil, func(field reflect.Value, path []string) {
		if path[len(path)-1] == "when" && comparesUserWith(field.String(), name) {
			found = true
		}
	})
	return found
}

func comparesUserWith(when, name string) bool {
	isName := func(literal condition.Literal) bool { return literal.Value == name }
	hasName := func(term condition.Term) bool { return slices.ContainsFunc(term.Literals, isName) }
	return strings.Contains(when, "user") && slices.ContainsFunc(condition.Terms(when), hasName)
}
