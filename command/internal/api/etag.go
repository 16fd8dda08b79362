package api

import (
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
)

// An ETag is the version of an object's record. A digest of the object would let a reader test guesses at its secrets.
//
// A conditional write takes three steps. Its plan calls checkVersion on the policy that it has read. pinVersions then
// makes the command depend on the versions in that policy. If another write comes first, the state machine rejects the
// command as a conflict, and call.write runs the plan again, where checkVersion now fails.

const (
	etagHeader        = "ETag"
	ifMatchHeader     = "If-Match"
	ifNoneMatchHeader = "If-None-Match"
	anyETag           = "*"
)

// preconditions holds the ETags of a write's If-Match and If-None-Match. A header that was not sent is nil.
type preconditions struct{ match, noneMatch []string }

func (p preconditions) given() bool { return p.match != nil || p.noneMatch != nil }

// etagOf returns "" for nil.
func etagOf(record *policy.Record) string {
	if record == nil {
		return ""
	}
	return `"` + strconv.FormatUint(record.Version, 10) + `"`
}

// readPreconditions sets c.preconditions. A write that cannot honour them is refused, and not made regardless.
func (c *call) readPreconditions() (err error) {
	if !c.route.changes() {
		return nil
	}
	c.preconditions.match, err = parseETags(c.request.Header, ifMatchHeader)
	if err != nil {
		return err
	}
	c.preconditions.noneMatch, err = parseETags(c.request.Header, ifNoneMatchHeader)
	if err != nil {
		return err
	}
	if c.preconditions.given() && !c.route.versioned {
		return invalidf("this call has no ETag to compare, so it takes neither %s nor %s; nothing was done", ifMatchHeader, ifNoneMatchHeader)
	}
	return nil
}

const etagPattern = `(?:W/)?"[^"\s]*"`

var (
	oneETag  = regexp.MustCompile(etagPattern)
	etagList = regexp.MustCompile(`^[\s,]*` + etagPattern + `(?:\s*,[\s,]*` + etagPattern + `)*[\s,]*$`)
)

func parseETags(header http.Header, name string) ([]string, error) {
	values := header.Values(name)
	text := strings.Join(values, ",")
	switch {
	case len(values) == 0:
		return nil, nil
	case text == anyETag:
		return []string{anyETag}, nil
	case len(text) > smallTransfer || !etagList.MatchString(text):
		return nil, invalidf(`%s: %.80q is not * or an ETag; send the ETag as it was read, with its quotes, as in "12"`, name, text)
	}
	return oneETag.FindAllString(text, -1), nil
}

// checkVersion returns a 412 unless record, which is nil if the object does not exist, meets the call's preconditions.
func (c *call) checkVersion(ref policy.Ref, record *policy.Record) error {
	return c.checkETag(ref.String(), etagOf(record))
}

// checkETag takes an empty etag if the subject does not exist.
func (c *call) checkETag(subject, etag string) error {
	refuse := func(format string, args ...any) error {
		return failf(http.StatusPreconditionFailed, "%s "+format+", so nothing was changed", append([]any{subject}, args...)...)
	}
	match := c.preconditions.match
	noneMatch := c.preconditions.noneMatch
	switch {
	case etag == "" && match != nil:
		return refuse("does not exist, and %s requires that it does", ifMatchHeader)
	case etag == "":
		return nil
	case match != nil && !slices.Contains(match, anyETag) && !slices.Contains(match, etag):
		return refuse("has changed since it was read: its ETag is %s, and %s has %.80s", etag, ifMatchHeader, strings.Join(match, ", "))
	case slices.Contains(noneMatch, anyETag):
		return refuse("already exists, and %s requires that it does not", ifNoneMatchHeader)
	case slices.Contains(noneMatch, etag) || slices.Contains(noneMatch, "W/"+etag):
		return refuse("has the ETag %s, which %s rules out", etag, ifNoneMatchHeader)
	}
	return nil
}

// policyETag is the ETag of the whole policy. Its letter keeps it apart from those of objects.
func policyETag(state *policy.State) string {
	return `"r` + strconv.FormatUint(policy.RevisionOf(state), 10) + `"`
}

// pinPolicy is checkVersion and pinVersions for a command that writes the whole policy.
func (c *call) pinPolicy(state *policy.State, command *policy.Command) error {
	if !c.preconditions.given() {
		return nil
	}
	if command.IfRevision == nil {
		command.IfRevision = new(policy.RevisionOf(state))
	}
	return c.checkETag("the policy", policyETag(state))
}

// pinVersions makes command fail with a conflict unless what it writes is still as it is in state.
func pinVersions(state *policy.State, command *policy.Command) {
	for i, change := range command.Changes {
		if change.Expect == nil {
			command.Changes[i] = change.IfUnchanged(state.Record(change.Ref))
		}
	}
	if edit := command.Edit; edit != nil {
		edit.Expect = policy.Change{}.IfUnchanged(state.Record(edit.Ref)).Expect
	}
}

// showVersion sends the ETag of record, unless that is nil.
func (c *call) showVersion(record *policy.Record) {
	if record != nil && !c.dryRun {
		c.writer.Header().Set(etagHeader, etagOf(record))
	}
}

// showWrittenVersion sends the ETag that the call's write left an object with. It sends none if a later write has
// changed the object already, since the caller has not seen what that one wrote.
func (c *call) showWrittenVersion(ref policy.Ref) {
	if record := c.stateAfterWrite().Record(ref); record != nil && record.Version <= c.writtenVersion {
		c.showVersion(record)
	}
}
