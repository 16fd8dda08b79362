package sim

import (
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

func TestMixed(t *testing.T) {
	trySeeds(t, 36, map[string]trial{
		"settled":  mix(distance, laterSpending, corrections),
		"calendar": mix(distance, calendar, corrections),
		"operated": operated,
		"anything": anyMix,
	})
}

var operated = mix(distance, stacking, resets, rewrites)

// mixedSpan is how long the traffic of a scene lasts. It takes in midnight.
const mixedSpan = 1800 * ms

// scene is a healthy cluster with a few stacked quotas, whose clients pause and spike.
type scene struct {
	*world
	// stack is the first version of each quota.
	stack []*quota.Definition
	// perSecond is the usual rate of requests, and cost their usual cost. The quotas are sized to match.
	perSecond float64
	cost      int64
	// onlyStrict keeps rewrites from changing the consistency, or making a shadow, which awaits no commit.
	onlyStrict bool
	// habits each change some of the clients' plans.
	habits []func(*plan)
	// chores are done at random times while the traffic lasts.
	chores []func()
}

// ingredient adds one thing to a scene, before it starts.
type ingredient func(*scene)

// ingredients are in the order in which they are added: first those that add quotas.
var ingredients = []ingredient{distance, calendar, laterSpending, stacking, shadows, blocking, corrections, impatience, resets, rewrites, stepDowns, overrides}

func anyMix(w *world) { someOf(ingredients)(w) }

// someOf picks each ingredient by the toss of a coin.
func someOf(ingredients []ingredient) trial {
	return func(w *world) {
		mix(slices.DeleteFunc(slices.Clone(ingredients), func(ingredient) bool { return w.oneIn(2) })...)(w)
	}
}

// mix returns a trial that checks every quota of a scene against an ideal bucket, both ways.
func mix(ingredients ...ingredient) trial {
	return func(w *world) {
		s := &scene{world: w, perSecond: pick(w.random, 60.0, 120), cost: pick[int64](w.random, 1, 1, 10, 100)}
		s.add(s.rolling())
		for _, add := range ingredients {
			add(s)
		}
		w.write(s.stack...)
		s.play()
		for _, d := range s.stack {
			w.drain(d)
		}
		for _, d := range s.stack {
			w.checkAgainstIdeal(d)
		}
		w.checkNone(s.stack[0], "a healthy cluster made no decision", func(r *request) bool {
			return r.decision.Outcome == quota.Unavailable && !r.gaveUp
		})
		if slices.ContainsFunc(w.resets, func(r *reset) bool { return !r.succeeded }) {
			w.failf("a reset failed")
		}
	}
}

func (s *scene) play() {
	s.random.Shuffle(len(s.chores), reflect.Swapper(s.chores))
	for i, chore := range s.chores {
		turn := mixedSpan / time.Duration(len(s.chores))
		s.after(time.Duration(i)*turn+s.between(0, turn), chore)
	}
	for _, a := range s.pausesAndSpikes(s.perSecond, mixedSpan, int(s.perSecond/2)) {
		p := plan{cost: s.cost}
		if s.oneIn(10) {
			p.cost *= 3
		}
		for _, habit := range s.habits {
			habit(&p)
		}
		quotas := s.stack
		if s.oneIn(4) {
			quotas = []*quota.Definition{pick(s.random, s.stack...)}
		}
		s.sendPlan(a.node, a.at, p, quotas...)
	}
	s.settle(mixedSpan)
	for slices.ContainsFunc(s.resets, func(r *reset) bool { return r.to == never }) {
		s.run(20 * ms)
	}
}

func (s *scene) add(d *quota.Definition) { s.stack = append(s.stack, d) }

func (s *scene) nextID() uint64 { return uint64(len(s.stack) + 1) }

func (s *scene) consistency() quota.Consistency {
	return pick(s.random, quota.Cluster, quota.Cluster, quota.Cluster, quota.Strict, quota.Node)
}

// demand is the tokens that the clients ask for in a second.
func (s *scene) demand() float64 { return s.perSecond * float64(s.cost) }

// rolling returns a token bucket, from one that hardly refills to one that only spikes can empty.
func (s *scene) rolling() *quota.Definition {
	perSecond := pick(s.random, negligibleRate, 7, s.demand()/2, s.demand(), 2*s.demand())
	burst := s.demand() * pick(s.random, 0.1, 0.3)
	if perSecond < 10 {
		burst = s.demand() * pick(s.random, 0.5, 1.5)
	}
	return rateLimit(s.nextID(), s.consistency(), perSecond, int64(burst))
}

var dateLineZone = sync.OnceValues(func() (*time.Location, error) { return time.LoadLocation(dateLine) })

// daily returns a quota whose day ends at midnight.
func (w *world) daily(id uint64, consistency quota.Consistency, tokens int64) *quota.Definition {
	d := rateLimit(id, consistency, float64(tokens), tokens)
	zone, err := dateLineZone()
	w.must(err)
	d.Period = quota.Day
	d.TimeZone = zone
	return d
}

// distance puts the nodes up to 20 ms apart.
func distance(s *scene) { s.spreadOut() }

func (w *world) spreadOut() {
	w.net.delay = pick(w.random, w.net.delay, 5*ms, 10*ms, 20*ms)
}

// calendar stacks a quota with a period, from one that runs out twice to one that only drain can empty.
func calendar(s *scene) {
	d := s.daily(s.nextID(), s.consistency(), int64(s.demand()*pick(s.random, 0.4, 1, 3, 1e7)))
	d.Period = pick(s.random, quota.Day, quota.Day, quota.Day, quota.Month)
	s.add(d)
}

// laterSpending stacks a quota on bytes, which are known when a response ends. A rare response puts it in debt.
func laterSpending(s *scene) {
	d := s.rolling()
	if s.oneIn(4) {
		d = s.daily(d.ID, d.Consistency, int64(s.demand()))
	}
	d.Measure = quota.BytesOut
	s.add(d)
	s.habits = append(s.habits, func(p *plan) {
		p.lasts = s.between(0, 60*ms)
		p.bytes = pick(s.random, 0, s.cost, s.cost)
		if s.oneIn(60) {
			p.bytes = d.Primary.Burst
		}
	})
}

// stacking adds a second token bucket. With stack = true, a large one gets grants even if it is slow.
func stacking(s *scene) {
	d := s.rolling()
	d.Stack = true
	s.add(d)
}

func shadows(s *scene) { pick(s.random, s.stack...).Shadow = true }

func blocking(s *scene) { pick(s.random, s.stack...).BlockInterval = pick(s.random, 150*ms, 600*ms) }

// corrections has the backend report a cost for some requests: nothing, less or more than was paid.
func corrections(s *scene) {
	s.habits = append(s.habits, func(p *plan) {
		if s.oneIn(3) {
			p.lasts = s.between(0, pick(s.random, 20*ms, 500*ms))
			p.correction = pick(s.random, -p.cost, -p.cost/2, 1-p.cost, 2*p.cost)
		}
	})
}

// impatience has some clients leave before their decision. Nobody would hear of a block that one of those started.
func impatience(s *scene) {
	if slices.ContainsFunc(s.stack, func(d *quota.Definition) bool { return d.BlockInterval > 0 }) {
		return
	}
	s.habits = append(s.habits, func(p *plan) {
		if s.oneIn(8) {
			p.patience = s.between(1, s.roundTrip())
		}
	})
}

func resets(s *scene) {
	for range 2 {
		s.chores = append(s.chores, func() { s.reset(pick(s.random, s.nodes...), pick(s.random, s.stack...), s.oneIn(2)) })
	}
}

// rewrites changes a quota twice, unless the first change is still spreading.
func rewrites(s *scene) {
	d := pick(s.random, s.stack...)
	for range 2 {
		s.chores = append(s.chores, func() {
			if versions := s.versions(d); len(versions) == 1 || s.spreading(versions[len(versions)-1]).to < s.now {
				s.rewrite(d, s.edit)
			}
		})
	}
}

func (s *scene) edit(d *quota.Definition) {
	switch kind := s.random.IntN(6); {
	case kind == 0 && !s.onlyStrict:
		d.Shadow = !d.Shadow
	case kind == 1 && d.Consistency != quota.Node && !s.onlyStrict:
		d.Consistency = quota.Cluster + quota.Strict - d.Consistency
	default:
		factor := pick(s.random, 0.1, 0.5, 2, 10)
		d.Primary.Burst = max(3*s.cost, int64(factor*float64(d.Primary.Burst)))
		d.Primary.Rate *= factor
		if d.Period != quota.Rolling {
			d.Primary.Rate = float64(d.Primary.Burst)
		}
		d.Secondary = d.Primary
	}
}

func stepDowns(s *scene) {
	if s.lossless() {
		s.chores = append(s.chores, s.stepDown)
	}
}
