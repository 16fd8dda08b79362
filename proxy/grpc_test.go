package proxy

import (
	"context"
	"net"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/authd-proxy/authd/internal/testutil"
)

// startGRPC puts a gRPC server behind a node, and returns a client with a context that holds ann's token.
func startGRPC(t *testing.T, text string) (*health.Server, healthpb.HealthClient, context.Context) {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	server := grpc.NewServer(grpc.UnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		_ = grpc.SetTrailer(ctx, metadata.Pairs("x-tokens", "3"))
		return next(ctx, request)
	}))
	service := health.NewServer()
	healthpb.RegisterHealthServer(server, service)
	go func() { _ = server.Serve(socket) }()
	t.Cleanup(server.Stop)

	n := start(t, text+`
user "ann" { tokens = ["a"] }
route "grpc" {
  url         = "h2c://`+socket.Addr().String()+`"
  cost_header = "X-Tokens"
}`)
	conn, err := grpc.NewClient("passthrough:///"+n.address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	testutil.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	ctx, cancel := context.WithTimeout(t.Context(), testutil.Timeout)
	t.Cleanup(cancel)
	return service, healthpb.NewHealthClient(conn), metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer a")
}

func TestGRPC(t *testing.T) {
	t.Parallel()
	service, client, ctx := startGRPC(t, "")
	var trailer metadata.MD
	answer, err := client.Check(ctx, &healthpb.HealthCheckRequest{}, grpc.Trailer(&trailer))
	testutil.Must(t, err)
	testutil.Equal(t, "the answer", answer.Status, healthpb.HealthCheckResponse_SERVING)
	testutil.Equal(t, "the trailers called x-tokens", len(trailer["x-tokens"]), 1)

	_, err = client.Check(ctx, &healthpb.HealthCheckRequest{Service: "unknown"})
	testutil.Equal(t, "the backend's own error", status.Code(err), codes.NotFound)
	_, err = client.Check(metadata.NewOutgoingContext(ctx, nil), &healthpb.HealthCheckRequest{})
	testutil.Equal(t, "the refusal", err.Error(), status.Error(codes.Unauthenticated, "authentication is required").Error())

	stream, err := client.Watch(ctx, &healthpb.HealthCheckRequest{})
	testutil.Must(t, err)
	for _, want := range []healthpb.HealthCheckResponse_ServingStatus{healthpb.HealthCheckResponse_SERVING, healthpb.HealthCheckResponse_NOT_SERVING} {
		answer, err = stream.Recv()
		testutil.Must(t, err)
		testutil.Equal(t, "the streamed answer", answer.Status, want)
		service.Shutdown()
	}
}
