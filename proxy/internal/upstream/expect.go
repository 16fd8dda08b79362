package upstream

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// continueTimeout is how long a server has to answer "Expect: 100-continue" before it is sent the body anyway.
const continueTimeout = time.Second

// expectation holds back the body of a request that the server has refused without a "100 Continue". net/http
// would send it if the server keeps the connection open, and reading it tells the client to continue.
type expectation struct {
	// attempt ends when the attempt does.
	attempt context.Context
	// answering says that the first byte of a response has arrived.
	answering atomic.Bool
	once      sync.Once
	// decided is closed once the first response's status is known. refused is set before that.
	decided chan struct{}
	refused bool
}

// noteAnswering and the other methods do nothing on a nil expectation.
func (e *expectation) noteAnswering() {
	if e != nil {
		e.answering.Store(true)
	}
}

func (e *expectation) noteStatus(status int) {
	if e != nil {
		e.once.Do(func() {
			e.refused = status >= http.StatusMultipleChoices
			close(e.decided)
		})
	}
}

// mayBeginBody reports whether the body is wanted. If not, it returns only when the attempt is over,
// because net/http drops the response if the body fails first.
func (e *expectation) mayBeginBody() bool {
	if e == nil || !e.answering.Load() {
		return true
	}
	select {
	case <-e.decided:
	case <-time.After(continueTimeout):
		return true
	}
	if e.refused {
		<-e.attempt.Done()
	}
	return !e.refused
}
