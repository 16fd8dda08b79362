package sim

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

// TestScripts plays the stories in testdata on three nodes, A, B and C, of which A leads. A line is one of:
//
//	quota NAME BURST per INTERVAL [strict|node] [shadow] [block DURATION]
//	quota NAME N slots [strict]
//	send N to NODES QUOTA... => OUTCOMES     at once, in turn to each node; admitted requests keep their slots
//	pay COST at NODE QUOTA                   one request, which must be admitted
//	report COST                              its backend reports the true cost
//	reset QUOTA at NODE => done|failed
//	block QUOTA at NODE for DURATION => done|failed
//	waited LEAST to MOST                     the longest wait of the last send
//	wait DURATION | release NODES | cut NODES | heal | crash NODES | start NODES | step-down
//	skew NODES DURATION | freeze NODES DURATION
func TestScripts(t *testing.T) {
	t.Parallel()
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			p := player{world: newWorld(rand.New(rand.NewPCG(1, 0)), 3, network{delay: ms, jitter: ms}, flaw{}), quotas: map[string]*quota.Definition{}}
			for i, line := range strings.Split(string(text), "\n") {
				p.play(line)
				if len(p.violations) > 0 {
					t.Fatalf("%s:%d: %s\n%s", path, i+1, line, strings.Join(p.violations, "\n"))
				}
			}
		})
	}
}

type player struct {
	*world
	quotas map[string]*quota.Definition
	waited time.Duration
	// unsettled is the request of the last pay.
	unsettled *request
}

func (p *player) play(line string) {
	line, _, _ = strings.Cut(line, "#")
	line, want, _ := strings.Cut(line, "=>")
	words := strings.Fields(line)
	if len(words) == 0 {
		return
	}
	switch verb, args := words[0], words[1:]; verb {
	case "quota":
		p.define(args)
	case "send":
		if got := p.flood(p.number(args[0]), p.named(args[2]), args[3:]); got != strings.TrimSpace(want) {
			p.failf("got %s", got)
		}
	case "pay":
		p.pay(int64(p.number(args[0])), p.named(args[2])[0], p.quotas[args[3]])
	case "report":
		p.unsettled.correction = int64(p.number(args[0])) - p.unsettled.cost
		p.finish(p.unsettled)
		p.pump(p.unsettled.node)
	case "reset":
		if got := p.resetAndWait(p.named(args[2])[0], p.quotas[args[0]]); got != strings.TrimSpace(want) {
			p.failf("got %s", got)
		}
	case "block":
		if got := p.blockAndWait(p.named(args[2])[0], p.quotas[args[0]], p.duration(args[4])); got != strings.TrimSpace(want) {
			p.failf("got %s", got)
		}
	case "waited":
		if p.waited < p.duration(args[0]) || p.waited > p.duration(args[2]) {
			p.failf("got %v", p.waited)
		}
	case "wait":
		p.run(p.duration(args[0]))
	case "heal":
		p.heal()
	case "step-down":
		p.stepDown()
	default:
		for _, n := range p.named(args[0]) {
			p.act(verb, n, args[1:])
		}
	}
}

func (p *player) act(verb string, n *node, args []string) {
	switch verb {
	case "cut":
		p.isolate(n, true, true)
	case "crash":
		p.crash(n)
	case "start":
		p.start(n)
	case "freeze":
		n.frozenUntil = p.now + p.duration(args[0])
	case "skew":
		n.skew = p.duration(args[0])
	case "release":
		for _, r := range p.history {
			if r.node == n && r.admitted() && r.ended == never {
				p.finish(r)
			}
		}
		p.pump(n)
	default:
		p.failf("unknown verb")
	}
}

func (p *player) define(args []string) {
	name := args[0]
	size := p.number(args[1])
	d := concurrency(uint64(len(p.quotas)+1), quota.Cluster, size, 0)
	if args[2] == "per" {
		d = rateLimit(d.ID, quota.Cluster, float64(size)/p.duration(args[3]).Seconds(), int64(size))
	}
	for i, option := range args {
		switch option {
		case "strict":
			d.Consistency = quota.Strict
		case "node":
			d.Consistency = quota.Node
		case "shadow":
			d.Shadow = true
		case "block":
			d.BlockInterval = p.duration(args[i+1])
		}
	}
	if old := p.quotas[name]; old != nil {
		d.Name = old.Name
		d.ID = old.ID
		d.Revision = old.Revision + 1
	}
	p.quotas[name] = d
	p.write(slices.Collect(maps.Values(p.quotas))...)
}

func (p *player) flood(count int, nodes []*node, names []string) string {
	var quotas []*quota.Definition
	for _, name := range names {
		quotas = append(quotas, p.quotas[name])
	}
	first := len(p.history)
	start := p.now
	for i := range count {
		p.send(nodes[i%len(nodes)], 0, 1, never/2, quotas...)
	}
	unanswered := func(r *request) bool { return r.answered == never }
	for p.run(0); slices.ContainsFunc(p.history[first:], unanswered) && p.now < start+time.Minute; {
		p.run(ms)
	}
	p.waited = p.now - start
	var counts [quota.Unavailable + 1]int
	for _, r := range p.history[first:] {
		counts[r.decision.Outcome]++
	}
	var parts []string
	for outcome, name := range []string{"admitted", "limited", "blocked", "busy", "too costly", "unavailable"} {
		if counts[outcome] > 0 {
			parts = append(parts, fmt.Sprint(counts[outcome], " ", name))
		}
	}
	return strings.Join(parts, ", ")
}

func (p *player) pay(cost int64, n *node, d *quota.Definition) {
	p.sendPlan(n, 0, plan{cost: cost, correction: -cost, lasts: never / 2}, d)
	p.run(50 * ms)
	p.unsettled = p.history[len(p.history)-1]
	if !p.unsettled.admitted() {
		p.failf("got %+v", p.unsettled.decision)
	}
}

func (p *player) resetAndWait(n *node, d *quota.Definition) string {
	r := p.reset(n, d, true)
	for r.to == never {
		p.run(ms)
	}
	if r.succeeded {
		return "done"
	}
	return "failed"
}

func (p *player) blockAndWait(n *node, d *quota.Definition, span time.Duration) string {
	ended := false
	call := &accounts.Call{Quota: d, Keys: []quota.Key{{}}, BlockFor: span, Done: func() { ended = true }}
	n.agent.Call(call, p.clock(n))
	p.pump(n)
	for !ended {
		p.run(ms)
	}
	if call.Answered {
		return "done"
	}
	return "failed"
}

func (p *player) named(letters string) (nodes []*node) {
	for _, letter := range letters {
		nodes = append(nodes, p.nodes[letter-'A'])
	}
	return nodes
}

func (p *player) number(word string) int {
	n, err := strconv.Atoi(word)
	p.must(err)
	return n
}

func (p *player) duration(word string) time.Duration {
	d, err := time.ParseDuration(word)
	p.must(err)
	return d
}
