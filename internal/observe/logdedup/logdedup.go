// Package logdedup keeps repeated lines from flooding the node's log.
//
// Wrap a logger with [Logger] for a retry loop, or with [Library] for code that is
// not authd's. Where clients decide how often a line is logged, ask a [Throttle] or a
// [SubjectThrottle] first, so that a line that is dropped is never formatted.
package logdedup

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

const (
	period      = 30 * time.Second
	maxDistinct = 256 // lines in one period
)

// Logger returns a logger that writes each distinct line at most once in 30 seconds. Debug and trace lines are
// not filtered.
func Logger(next hclog.Logger) hclog.Logger {
	return &logger{Logger: next, key: func(message string, args []any) string {
		return fmt.Sprint(message, args)
	}}
}

// Library is for a library whose lines differ in ports and counters, and whose
// progress is of interest only when debugging: info lines become debug lines,
// and each message is passed on once in a period whatever its fields.
func Library(next hclog.Logger) hclog.Logger {
	if next.IsDebug() {
		return next
	}
	return library{&logger{Logger: next, key: func(message string, _ []any) string { return message }}}
}

type library struct{ hclog.Logger }

func (l library) Info(message string, args ...any) { l.Debug(message, args...) }

// Error logs net.ErrClosed at debug level. It means that this node closed the connection itself, which happens
// at every shutdown.
func (l library) Error(message string, args ...any) {
	for _, arg := range args {
		if err, ok := arg.(error); ok && errors.Is(err, net.ErrClosed) {
			l.Debug(message, args...)
			return
		}
	}
	l.Logger.Error(message, args...)
}

func (l library) With(args ...any) hclog.Logger { return library{l.Logger.With(args...)} }

type logger struct {
	hclog.Logger
	key func(message string, args []any) string

	// mu guards since and seen.
	mu sync.Mutex
	// since is when the current period began.
	since time.Time
	// seen holds the keys of the lines logged in this period. Once it has maxDistinct, all lines are dropped.
	seen map[string]bool
}

func (l *logger) Info(message string, args ...any)  { l.once(hclog.Info, message, args) }
func (l *logger) Warn(message string, args ...any)  { l.once(hclog.Warn, message, args) }
func (l *logger) Error(message string, args ...any) { l.once(hclog.Error, message, args) }

func (l *logger) once(level hclog.Level, message string, args []any) {
	if l.isNew(l.key(message, args)) {
		l.Log(level, message, args...)
	}
}

func (l *logger) isNew(key string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.since) > period {
		l.since = time.Now()
		l.seen = map[string]bool{}
	}
	if l.seen[key] || len(l.seen) >= maxDistinct {
		return false
	}
	l.seen[key] = true
	return true
}
