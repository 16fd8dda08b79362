package httpheader

import (
	"net/http"
	"testing"
)

func TestWhichMessagesLoseAHeader(t *testing.T) {
	type dropped struct{ response, request, authResponse bool }
	always := dropped{true, true, true}
	for name, want := range map[string]dropped{
		"Connection":          always,
		"Keep-Alive":          always,
		"Proxy-Connection":    always,
		"Te":                  always,
		"Trailer":             always,
		"Transfer-Encoding":   always,
		"Upgrade":             always,
		"Proxy-Authenticate":  {response: true, request: true},
		"Proxy-Authorization": {response: true, request: true},
		"Http2-Settings":      {request: true},
		"Content-Length":      {authResponse: true},
		"Authorization":       {},
	} {
		if got := (dropped{IsHopByHop(name), IsDroppedFromRequest(name), IsDroppedFromAuthResponse(name)}); got != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}

func TestIsGRPC(t *testing.T) {
	for contentType, want := range map[string]bool{
		"application/grpc":       true,
		"application/grpc+proto": true,
		"application/grpc; a=b":  true,
		"application/grpc-web":   false,
		"application/json":       false,
	} {
		if got := IsGRPC(http.Header{"Content-Type": {contentType}}); got != want {
			t.Errorf("%s: got %v, want %v", contentType, got, want)
		}
	}
	if IsGRPC(http.Header{}) {
		t.Error("a message with no Content-Type counts as gRPC")
	}
}
