// Package demo is the backend behind `authd server -dev` and `make dev`.
package demo

import (
	"encoding/json"
	"net/http"
	"sync/atomic"
	"time"
)

type answer struct {
	Message string      `json:"message"`
	Count   uint64      `json:"count"`
	Method  string      `json:"method"`
	URL     string      `json:"url"`
	Headers http.Header `json:"headers"`
}

// NewServer returns a server that describes each request, and counts them.
func NewServer() *http.Server {
	var count atomic.Uint64
	return &http.Server{
		ReadHeaderTimeout: 10 * time.Second,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			// An error means that the client has left.
			_ = json.NewEncoder(w).Encode(answer{"hello from the demo backend", count.Add(1), r.Method, r.RequestURI, r.Header})
		}),
	}
}
