package api_test

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestABodyOfVeryManyValuesIsRefusedUnread(t *testing.T) {
	root := start(t)
	zeros := `{"path":"/","roles":[` + strings.Repeat("0,", 500_000) + `0]}`
	root.mint("read-only").put("sys/quotas/explain", zeros).is(413, "more than 50000 values")
	root.put("sys/apply", `{"objects":{"user":[`+strings.Repeat("0,", 4_000_000)+`0]}}`).is(413)
}

func TestUploadsShareOneBudgetThatSparesRoot(t *testing.T) {
	root := start(t)
	reader := root.mint("read-only")
	var stalled []net.Conn
	for range 32 {
		conn, err := net.Dial("tcp", strings.TrimPrefix(root.node.URL, "http://"))
		testutil.Must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		stalled = append(stalled, conn)
		_, err = fmt.Fprintf(conn, "PUT /v1/sys/quotas/explain HTTP/1.1\r\nHost: a\r\nX-Vault-Token: %s\r\nContent-Length: %d\r\n\r\n{", reader.header.Get("X-Vault-Token"), 1<<20)
		testutil.Must(t, err)
	}
	large := `{"path":"/"}` + strings.Repeat(" ", 20_000)
	testutil.Eventually(t, "a further upload is refused", func() bool {
		answer := reader.put("sys/quotas/explain", large)
		return answer.status == 503 && answer.header.Get("Retry-After") != ""
	})
	root.put("sys/quotas/explain", large).is(200)
	reader.put("sys/quotas/explain", `{"path":"/"}`).is(200)
	for _, conn := range stalled {
		testutil.Must(t, conn.Close())
	}
	testutil.Eventually(t, "the budget is free again", func() bool { return reader.put("sys/quotas/explain", large).status == 200 })
}
