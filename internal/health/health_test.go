package health

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
)

func TestSeverityDecidesWhatAFailureDoes(t *testing.T) {
	var log bytes.Buffer
	board := NewBoard(hclog.New(&hclog.LoggerOptions{Output: &log}))
	board.Register("clock", Warning).Set("the clock is wrong")
	digest := board.Register("digest", Fatal)
	if problems := board.Problems(Unhealthy); len(problems) > 0 || !board.MayServe() {
		t.Errorf("a warning made the node unhealthy: %q", problems)
	}

	digest.Set("the policy differs at 7")
	digest.Set("the policy differs at 8")
	if got, want := board.Problems(Warning), []string{"the clock is wrong", "the policy differs at 8"}; !slices.Equal(got, want) || board.MayServe() {
		t.Errorf("got %q and MayServe %v, want %q and false", got, board.MayServe(), want)
	}

	board.Register("digest", Fatal).Set("")
	if !board.MayServe() {
		t.Error("the node may not serve after its check recovered")
	}
	if failed, recovered := strings.Count(log.String(), "check failed"), strings.Count(log.String(), "check recovered"); failed != 2 || recovered != 1 {
		t.Errorf("logged %d failures and %d recoveries, want 2 and 1:\n%s", failed, recovered, &log)
	}
}
