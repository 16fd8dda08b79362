package adaptive

import (
	"math"
	"time"
)

// Outcome is how a request to the backend ended.
type Outcome uint8

const (
	// Answered is a response that shows how long the backend's work takes.
	Answered Outcome = iota
	// Overloaded is a timeout or a 503.
	Overloaded
	// Abandoned is a request whose client left before the response. It would have taken longer.
	Abandoned
)

// Sample is what one request has shown of the backend.
type Sample struct {
	Outcome Outcome
	Latency time.Duration
}

// padding is added to each latency. Without it, the jitter of a network or a scheduler would look like overload
// of a backend that answers within a millisecond.
const padding = 5 * time.Millisecond

func toLog(latency time.Duration) float64 { return math.Log(float64(latency + padding)) }

// fromLog never returns zero, which stands for an unknown baseline.
func fromLog(value float64) time.Duration { return max(1, time.Duration(math.Exp(value))-padding) }

// Samples adds up any number of samples. The zero value has none.
type Samples struct {
	answers, overloads int64
	// sum and squares are of the logarithms of the answers' latencies.
	sum, squares float64
}

// Summary is Samples in the form that nodes exchange.
type Summary struct {
	Answers, Overloads int64
	// Latency is the geometric mean of the answers, and Variance that of their logarithms.
	Latency  time.Duration
	Variance float64
}

// Add counts a sample. An abandoned request counts only if it was slow already, so that impatient clients can
// neither hide an overload nor lower the baseline.
func (s *Samples) Add(sample Sample, baseline time.Duration) {
	value := toLog(max(0, sample.Latency))
	switch {
	case sample.Outcome == Overloaded:
		s.overloads++
	case sample.Outcome == Answered || (baseline > 0 && value-toLog(baseline) > math.Log(cutRatio)):
		s.answers++
		s.sum += value
		s.squares += value * value
	}
}

// Summary returns the samples so far.
func (s *Samples) Summary() Summary {
	if s.answers == 0 {
		return Summary{Overloads: s.overloads}
	}
	return Summary{Answers: s.answers, Overloads: s.overloads, Latency: fromLog(s.mean()), Variance: s.variance()}
}

func (s *Samples) merge(other Summary) {
	mean := toLog(other.Latency)
	s.answers += other.Answers
	s.overloads += other.Overloads
	s.sum += float64(other.Answers) * mean
	s.squares += float64(other.Answers) * (other.Variance + mean*mean)
}

func (s *Samples) mean() float64 { return s.sum / float64(s.answers) }

func (s *Samples) variance() float64 { return max(0, s.squares/float64(s.answers)-s.mean()*s.mean()) }

// reading is the latency of a window, as a logarithm, with its standard error.
type reading struct{ mean, stdError float64 }

// reading needs at least two answers.
func (s *Samples) reading() reading {
	return reading{s.mean(), math.Sqrt(s.variance() / float64(s.answers-1))}
}

// similarRatio is the ratio within which two latencies count as the same.
const similarRatio = 1.15

func (r reading) similar(other reading) bool {
	return math.Abs(r.mean-other.mean) <= max(math.Log(similarRatio), 2*math.Hypot(r.stdError, other.stdError))
}

// low and high are the bounds within which the true latency very likely lies.
func (r reading) low() float64 { return r.mean - 2*r.stdError }

func (r reading) high() float64 { return r.mean + 2*r.stdError }

const (
	minWindow  = 200 * time.Millisecond
	minSamples = 10
	// A window ends once its standard error is preciseError, or it has ampleSamples.
	preciseError = 0.06
	ampleSamples = 400
	// After longWindow, fewSamples are enough.
	longWindow = 5 * time.Second
	fewSamples = 3
	// overloadShare is the part of a window's requests that may time out or get 503 without lowering the limit.
	overloadShare = 0.1
)

// window is the samples since the last step.
type window struct {
	Samples
	// skip is the number of samples to drop before the window opens.
	skip     int64
	openedAt time.Duration
	// inFlight is the most requests that were in flight, up to the limit.
	inFlight int
	// reports counts the summaries, and fullReports those that came while the limit was reached.
	reports, fullReports int
}

func (w *window) add(s Summary, inFlight, limit int, now time.Duration) {
	if w.skip > 0 {
		w.skip -= s.Answers + s.Overloads
		w.openedAt = now
		return
	}
	w.merge(s)
	w.inFlight = max(w.inFlight, min(inFlight, limit), 1)
	w.reports++
	if inFlight >= limit {
		w.fullReports++
	}
}

func (w *window) saturated() bool { return 2*w.fullReports > w.reports }

func (w *window) failedShare() float64 { return float64(w.overloads) / float64(w.answers+w.overloads) }

func (w *window) overloaded() bool { return w.overloads > 1 && w.failedShare() > overloadShare }

func (w *window) complete(now time.Duration) bool {
	switch samples, age := w.answers+w.overloads, now-w.openedAt; {
	case age >= longWindow && samples >= fewSamples:
		return true
	case age < minWindow || samples < minSamples:
		return false
	default:
		return w.overloaded() || samples >= ampleSamples || w.reading().stdError <= preciseError
	}
}
