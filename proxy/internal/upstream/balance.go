package upstream

import (
	"math"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
	"github.com/authd-proxy/authd/proxy/internal/sticky"
)

// pickHints is what the choice of a server must know about one request.
type pickHints struct {
	// cookie is the value of the client's sticky cookie.
	cookie string
	stick  stickHint
	// hash is valid only if hashed is set.
	hash   uint64
	hashed bool
	// tried holds the servers of earlier attempts, which are not chosen again.
	tried []*server
}

// assignment is the server chosen for one attempt. It counts in the server's
// active requests until Pool.release is called.
type assignment struct {
	// server is nil if there is no usable server, and for a health check.
	server *server
	// destination and settings are as they were at the choice, so that the attempt needs no lock to read them.
	destination *destination
	settings    *settings
	// wasFailing says that the server's last attempt had failed. Only then does a
	// success change the server's state and need the pool's lock.
	wasFailing bool
	// trial is 0 unless the attempt is a breaker's trial, which Pool.endTrial must end.
	trial uint64
	// retryAfter is 0 unless the breaker has refused the request.
	retryAfter time.Duration
	// moved is nil unless the choice has changed the client's server in a stick table.
	moved sticky.Delivery
}

// rank orders servers, lowest first. A request considers only the servers of the best
// rank that the pool has. The low 16 bits hold a server's tier.
type rank uint32

const (
	rankPrimary rank = iota << 16
	rankBackup
	// Ejected servers are still tried when there is no other, so that a pool recovers as soon as one server does.
	// A pool with a breaker never tries them.
	rankEjected
	rankEjectedBackup
	rankUnusable
)

// inService reports whether the server takes new clients, unless it is ejected.
func (sv *server) inService() bool {
	return sv.mode == "" && sv.weight != 0 && !sv.isDown() && !sv.agent.drains()
}

func (sv *server) rank(hints *pickHints, at monotime.Time) rank {
	if !sv.inService() || slices.Contains(hints.tried, sv) {
		return rankUnusable
	}
	r := rankPrimary
	if at < sv.ejectedUntil {
		r = rankEjected
	}
	if sv.backup {
		r += rankBackup
	}
	return r + rank(sv.tier)
}

func (r rank) isBackup() bool { return r&rankBackup != 0 }

// slowStartFactor is the fraction of its weight and of its max_connections that slow start allows a server.
func (sv *server) slowStartFactor(s *settings, at monotime.Time) float64 {
	if sv.recovered == 0 || at.Sub(sv.recovered) >= time.Duration(s.SlowStart) {
		return 1
	}
	return max(0.01, float64(at.Sub(sv.recovered))/float64(s.SlowStart))
}

// effectiveWeight is the weight that the agent and slow start leave a server.
func (sv *server) effectiveWeight(s *settings, at monotime.Time) float64 {
	return float64(sv.weight) * sv.agent.weightFactor() * sv.slowStartFactor(s, at)
}

func (sv *server) full(s *settings, at monotime.Time) bool {
	return sv.maxConnections > 0 && sv.active >= max(1, int(float64(sv.maxConnections)*sv.slowStartFactor(s, at)))
}

func (p *Pool) bestRank(hints *pickHints, at monotime.Time) rank {
	best := rankUnusable
	for _, sv := range p.servers {
		best = min(best, sv.rank(hints, at))
		if best == rankPrimary {
			break
		}
	}
	if best >= rankEjected && p.settings.Load().hasBreaker() {
		return rankUnusable
	}
	return best
}

// choose returns the server for a request. If it returns nil, wait says whether the request should
// queue, because the servers are full or not yet discovered. p.mu must be held.
func (p *Pool) choose(s *settings, hints *pickHints, at monotime.Time) (chosen *server, wait bool) {
	chosen = p.stickyServer(hints, at)
	if chosen == nil {
		best := p.bestRank(hints, at)
		if best == rankUnusable {
			return nil, p.discovering
		}
		chosen = p.balance(s, hints, best, at)
	}
	if chosen == nil || chosen.full(s, at) {
		return nil, true
	}
	return chosen, false
}

// stickyServer returns the server that the request's cookie or the stick table names, or nil if that
// cannot be used. A draining server keeps its sticky clients.
func (p *Pool) stickyServer(hints *pickHints, at monotime.Time) *server {
	if hints.cookie != "" {
		for _, sv := range p.servers {
			if hints.names(sv) && sv.takesStickyClient(hints, at) {
				return sv
			}
		}
	}
	if sv := p.tabledServer(hints.stick); sv != nil && sv.takesStickyClient(hints, at) {
		return sv
	}
	return nil
}

func (sv *server) takesStickyClient(hints *pickHints, at monotime.Time) bool {
	return sv.mode != policy.Disabled && !sv.isDown() && at >= sv.ejectedUntil && !slices.Contains(hints.tried, sv)
}

// balance picks among the servers of the best rank. It returns nil if all of them are full.
func (p *Pool) balance(s *settings, hints *pickHints, best rank, at monotime.Time) *server {
	var buf [16]*server
	candidates := buf[:0]
	onlyFirst := best.isBackup() && !s.AllBackups
	for _, sv := range p.servers {
		if sv.rank(hints, at) != best {
			continue
		}
		// A hashed request waits for its own server rather than go to another.
		if onlyFirst || hints.hashed || !sv.full(s, at) {
			if onlyFirst || s.Balance == policy.FirstAvailable {
				return sv
			}
			candidates = append(candidates, sv)
		}
	}
	switch {
	case len(candidates) == 1:
		return candidates[0]
	case hints.hashed:
		return highestHash(s, candidates, hints.hash, at)
	case s.Balance == policy.LeastLoaded:
		candidates = leastLoaded(s, candidates, at)
	}
	return nextRoundRobin(s, candidates, at)
}

// leastLoaded keeps the candidates with the fewest requests for their weight.
func leastLoaded(s *settings, candidates []*server, at monotime.Time) []*server {
	least := candidates[:0]
	lowest := math.Inf(1)
	for _, sv := range candidates {
		load := float64(sv.active) / sv.effectiveWeight(s, at)
		if load < lowest {
			least = least[:0]
			lowest = load
		}
		if load == lowest {
			least = append(least, sv)
		}
	}
	return least
}

// nextRoundRobin is smooth weighted round robin: weights of 2 and 1 give a, b, a and not a, a, b.
func nextRoundRobin(s *settings, candidates []*server, at monotime.Time) (next *server) {
	var total float64
	for _, sv := range candidates {
		weight := sv.effectiveWeight(s, at)
		sv.credit += weight
		total += weight
		if next == nil || sv.credit > next.credit {
			next = sv
		}
	}
	if next != nil {
		next.credit -= total
	}
	return next
}

// highestHash is weighted rendezvous hashing: when a server is removed, only the requests that hashed to it move.
func highestHash(s *settings, candidates []*server, hash uint64, at monotime.Time) (winner *server) {
	highest := math.Inf(-1)
	for _, sv := range candidates {
		uniform := (float64(mix(hash^sv.seed)>>12) + 0.5) / (1 << 52)
		if score := math.Log(uniform) / sv.effectiveWeight(s, at); score > highest {
			winner = sv
			highest = score
		}
	}
	return winner
}
