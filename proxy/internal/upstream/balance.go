package upstream

import (
	"math"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// pickHints is what a request asks of the choice of a server.
type pickHints struct {
	// cookie is the value of the client's sticky cookie.
	cookie string
	hash   uint64
	hashed bool
	tried  []*server
}

// assignment is a place on a server, which must be released.
type assignment struct {
	server      *server
	destination *destination
	settings    *settings
	// wasFailing says that the server's last attempt failed, so a success is news.
	wasFailing bool
}

// rank orders servers: a request only considers those of the best rank there is.
// The low 16 bits hold a server's tier.
type rank uint32

const (
	rankPrimary rank = iota << 16
	rankBackup
	// Benched servers are a last resort, so that a pool recovers with its first server.
	rankEjected
	rankEjectedBackup
	rankUnusable
)

func (sv *server) rank(hints *pickHints, at monotime.Time) rank {
	if sv.mode != "" || sv.weight == 0 || sv.health.down || slices.Contains(hints.tried, sv) {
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

// slowStartFactor is the share of its weight and connections that slow start allows a server.
func (sv *server) slowStartFactor(s *settings, at monotime.Time) float64 {
	if sv.recovered == 0 || at.Sub(sv.recovered) >= time.Duration(s.SlowStart) {
		return 1
	}
	return max(0.01, float64(at.Sub(sv.recovered))/float64(s.SlowStart))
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
	return best
}

// choose returns the server for a request. With none, wait says that one may have room later.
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

func (p *Pool) stickyServer(hints *pickHints, at monotime.Time) *server {
	if hints.cookie == "" {
		return nil
	}
	for _, sv := range p.servers {
		if sv.cookie == hints.cookie && sv.mode != policy.Disabled && !sv.health.down && at >= sv.ejectedUntil && !slices.Contains(hints.tried, sv) {
			return sv
		}
	}
	return nil
}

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
		load := float64(sv.active) / (float64(sv.weight) * sv.slowStartFactor(s, at))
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
		weight := float64(sv.weight) * sv.slowStartFactor(s, at)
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

// highestHash is weighted rendezvous hashing: when a server goes, only its own keys move.
func highestHash(s *settings, candidates []*server, hash uint64, at monotime.Time) (winner *server) {
	highest := math.Inf(-1)
	for _, sv := range candidates {
		uniform := (float64(mix(hash^sv.seed)>>12) + 0.5) / (1 << 52)
		if score := math.Log(uniform) / (float64(sv.weight) * sv.slowStartFactor(s, at)); score > highest {
			winner = sv
			highest = score
		}
	}
	return winner
}
