package envoy

import (
	"context"
	"slices"
	"time"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc/codes"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
)

// serviceNames all have the node's health. The reference server calls itself "ratelimit".
var serviceNames = []string{"", "ratelimit", authv3.Authorization_ServiceDesc.ServiceName, ratelimitv3.RateLimitService_ServiceDesc.ServiceName}

// health asks the node at each call. gRPC's own health server would have to be told of each change.
type health struct {
	healthv1.UnimplementedHealthServer
	config   Config
	draining <-chan struct{}
}

func (h *health) statusOf(service string) *healthv1.HealthCheckResponse {
	switch {
	case !slices.Contains(serviceNames, service):
		return &healthv1.HealthCheckResponse{Status: healthv1.HealthCheckResponse_SERVICE_UNKNOWN}
	case h.config.Ready() && !h.config.Stopping():
		return &healthv1.HealthCheckResponse{Status: healthv1.HealthCheckResponse_SERVING}
	}
	return &healthv1.HealthCheckResponse{Status: healthv1.HealthCheckResponse_NOT_SERVING}
}

func (h *health) Check(_ context.Context, call *healthv1.HealthCheckRequest) (*healthv1.HealthCheckResponse, error) {
	response := h.statusOf(call.GetService())
	if response.GetStatus() == healthv1.HealthCheckResponse_SERVICE_UNKNOWN {
		return nil, status.Errorf(codes.NotFound, "there is no service %.80q", call.GetService())
	}
	return response, nil
}

func (h *health) List(context.Context, *healthv1.HealthListRequest) (*healthv1.HealthListResponse, error) {
	statuses := map[string]*healthv1.HealthCheckResponse{}
	for _, name := range serviceNames {
		statuses[name] = h.statusOf(name)
	}
	return &healthv1.HealthListResponse{Statuses: statuses}, nil
}

var errClosing = status.Error(codes.Unavailable, "the listener is closing")

// Watch ends when the node or the listener stops, which would otherwise wait for it.
func (h *health) Watch(call *healthv1.HealthCheckRequest, stream healthv1.Health_WatchServer) error {
	ticker := time.NewTicker(250 * time.Millisecond)
	defer ticker.Stop()
	for sent := healthv1.HealthCheckResponse_UNKNOWN; ; {
		// This is read first, so that the last status that is sent already says so.
		stopping := h.config.Stopping()
		if response := h.statusOf(call.GetService()); response.GetStatus() != sent {
			if err := stream.Send(response); err != nil {
				return err
			}
			sent = response.GetStatus()
		}
		if stopping {
			return errClosing
		}
		select {
		case <-ticker.C:
		case <-h.draining:
			return errClosing
		case <-stream.Context().Done():
			return status.FromContextError(stream.Context().Err()).Err()
		}
	}
}
