package upstream

import (
	"math"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

// wish is what a request asks of the choice of a server.
type wish struct {
	// cookie is the value of the client's sticky cookie.
	cookie string
	hash   uint64
	hashed bool
	tried  []*server
}

// lease is a place on a server, which must be released.
type lease struct {
	server      *server
	destination *destination
	settings    *settings
	// suspect says that the server's last attempt failed, so a success is news.
	suspect bool
}

// rank orders servers: a request only considers those of the best rank there is.
// The low 16 bits hold a server's tier.
type rank uint32

const (
	rankPrimary rank = iota << 16
	rankBackup
	// Benched servers are a last resort, so that a pool recovers with its first server.
	rankBenched
	rankBenchedBackup
	rankUnusable
)

func (sv *server) rank(w *wish, at instant) rank {
	if sv.mode != "" || sv.weight == 0 || sv.health.down || slices.Contains(w.tried, sv) {
		return rankUnusable
	}
	r := rankPrimary
	if at < sv.benchedUntil {
		r = rankBenched
	}
	if sv.backup {
		r += rankBackup
	}
	return r + rank(sv.tier)
}

func (r rank) isBackup() bool { return r&rankBackup != 0 }

// warmth is the share of its weight and connections that slow start allows a server.
func (sv *server) warmth(s *settings, at instant) float64 {
	if sv.recovered == 0 || at.since(sv.recovered) >= time.Duration(s.SlowStart) {
		return 1
	}
	return max(0.01, float64(at.since(sv.recovered))/float64(s.SlowStart))
}

func (sv *server) full(s *settings, at instant) bool {
	return sv.maxConnections > 0 && sv.active >= max(1, int(float64(sv.maxConnections)*sv.warmth(s, at)))
}

func (p *Pool) bestRank(w *wish, at instant) rank {
	best := rankUnusable
	for _, sv := range p.servers {
		best = min(best, sv.rank(w, at))
		if best == rankPrimary {
			break
		}
	}
	return best
}

// choose returns the server for a request. With none, wait says that one may have room later.
func (p *Pool) choose(s *settings, w *wish, at instant) (chosen *server, wait bool) {
	chosen = p.stuckTo(w, at)
	if chosen == nil {
		best := p.bestRank(w, at)
		if best == rankUnusable {
			return nil, p.discovering
		}
		chosen = p.balance(s, w, best, at)
	}
	if chosen == nil || chosen.full(s, at) {
		return nil, true
	}
	return chosen, false
}

func (p *Pool) stuckTo(w *wish, at instant) *server {
	if w.cookie == "" {
		return nil
	}
	for _, sv := range p.servers {
		if sv.cookie == w.cookie && sv.mode != policy.Disabled && !sv.health.down && at >= sv.benchedUntil && !slices.Contains(w.tried, sv) {
			return sv
		}
	}
	return nil
}

func (p *Pool) balance(s *settings, w *wish, best rank, at instant) *server {
	var room [16]*server
	candidates := room[:0]
	onlyFirst := best.isBackup() && !s.AllBackups
	for _, sv := range p.servers {
		if sv.rank(w, at) != best {
			continue
		}
		// A hashed request waits for its own server rather than go to another.
		if onlyFirst || w.hashed || !sv.full(s, at) {
			if onlyFirst || s.Balance == policy.FirstAvailable {
				return sv
			}
			candidates = append(candidates, sv)
		}
	}
	switch {
	case len(candidates) == 1:
		return candidates[0]
	case w.hashed:
		return highestHash(s, candidates, w.hash, at)
	case s.Balance == policy.LeastLoaded:
		candidates = leastLoaded(s, candidates, at)
	}
	return nextInTurn(s, candidates, at)
}

// leastLoaded keeps the candidates with the fewest requests for their weight.
func leastLoaded(s *settings, candidates []*server, at instant) []*server {
	least := candidates[:0]
	lowest := math.Inf(1)
	for _, sv := range candidates {
		load := float64(sv.active) / (float64(sv.weight) * sv.warmth(s, at))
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

// nextInTurn is smooth weighted round robin: weights of 2 and 1 give a, b, a and not a, a, b.
func nextInTurn(s *settings, candidates []*server, at instant) (next *server) {
	var total float64
	for _, sv := range candidates {
		weight := float64(sv.weight) * sv.warmth(s, at)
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
func highestHash(s *settings, candidates []*server, hash uint64, at instant) (winner *server) {
	highest := math.Inf(-1)
	for _, sv := range candidates {
		uniform := (float64(mix(hash^sv.seed)>>12) + 0.5) / (1 << 52)
		if score := math.Log(uniform) / (float64(sv.weight) * sv.warmth(s, at)); score > highest {
			winner = sv
			highest = score
		}
	}
	return winner
}
