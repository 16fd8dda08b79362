package api_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestSessionsAndStickTablesSpanTheCluster(t *testing.T) {
	t.Parallel()
	var urls []string
	for _, name := range []string{"a", "b"} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Server", name)
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		}))
		t.Cleanup(server.Close)
		urls = append(urls, server.URL)
	}
	nodes := apitest.StartCluster(t, 3)
	root := rootOf(t, nodes[2])
	testutil.Eventually(t, "the cluster has its feature level", func() bool { return policy.LevelOf(nodes[2].Cluster.View().State) == feature.Current })
	root.put("sys/apply", fmt.Sprintf(`{"objects":{
		"namespace": [{"name":"acme"}],
		"user": [{"name":"ann","tokens":["ann"]},{"name":"bob","namespace":"acme","tokens":["bob"]}],
		"backend": [{"name":"api","urls":[%q,%q],"balance":"round_robin","stick_table":{"on":"header:X-Client"}}],
		"route": [{"name":"api","backend":"api"}]}}`, urls[0], urls[1])).is(200)
	for _, node := range nodes {
		rootOf(t, node).get("sys/routes/api").is(200)
		testutil.Must(t, node.Proxy.Listen([]settings.Listener{{Name: "main", Address: "127.0.0.1:0"}}))
	}
	open := func(node int, user string) *http.Response {
		request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+nodes[node].Proxy.Addresses()["main"]+"/events?key=s3cret", nil)
		request.Header = http.Header{"Authorization": {"Bearer " + user}, "X-Client": {user}}
		response, err := (&http.Client{Timeout: testutil.Timeout}).Do(request)
		testutil.Must(t, err)
		t.Cleanup(func() { _ = response.Body.Close() })
		return response
	}
	streams := []*http.Response{open(0, "ann"), open(0, "bob"), open(1, "bob"), open(2, "bob")}
	for i, want := range []string{"a", "b", "b", "b"} {
		testutil.Equal(t, fmt.Sprint("the server of stream ", i), streams[i].Header.Get("X-Server"), want)
	}

	root.mint("read-only").get("sys/sessions").is(200, `"total":4`, `"node_id":"n1"`, `"node_id":"n2"`, `"path":"/events"`, `"missing":[]`).lacks("s3cret")
	root.get("sys/sessions?limit=1").is(200, `"total":4`, `"user":"ann"`).lacks(`"bob"`)
	root.get("sys/sessions?route=api&address=127.0.0.1&server="+urls[1]).is(200, `"total":3`)
	root.in("acme").get("sys/sessions").is(200, `"total":3`).lacks(`"ann"`)
	root.get("sys/sessions?limit=0").is(400, "from 1 to 1000")
	root.mint("read-only").put("sys/sessions/end", `{"all":true}`).is(403)
	root.in("acme").put("sys/sessions/end", `{"all":true}`).is(400)
	for body, message := range map[string]string{
		`{}`: "say which", `{"all":false}`: "say which", `{"user":"","route":"api"}`: "cannot be empty", `{"user":null,"route":"api"}`: "cannot be null",
		`{"all":true,"user":"bob"}`: "together", `{"address":"x"}`: "not an IP address", `{"server":"x://"}`: "not valid", `{"usr":"bob"}`: "user",
	} {
		root.put("sys/sessions/end", body).is(400, message)
	}

	root.put("sys/sessions/end", `{"user":"bob"}`).is(200, `"ended":3`)
	for _, stream := range streams[1:] {
		_, err := io.ReadAll(stream.Body)
		testutil.Equal(t, "whether the stream broke off", err != nil && strings.Contains(err.Error(), "EOF"), true)
	}
	root.get("sys/sessions").is(200, `"total":1`)
	root.put("sys/sessions/end", `{"all":true}`).is(200, `"ended":1`)
}

func TestBadBackendSettingsAreRefused(t *testing.T) {
	root := start(t)
	testutil.Eventually(t, "the cluster has its feature level", func() bool { return policy.LevelOf(root.node.Cluster.View().State) == feature.Current })
	for fields, message := range map[string]string{
		`"source_address":"127.0.0.1:80"`:                            "not an IP address",
		`"source_address":"::1"`:                                     "one is IPv4 and the other IPv6",
		`"source_address":"fd00::/8"`:                                "one is IPv4 and the other IPv6",
		`"proxy_protocol_for_http":true`:                             "needs proxy_protocol",
		`"connect_retries":101`:                                      "more than 100",
		`"connect_retry_delay":"1s"`:                                 "without connect_retries",
		`"stick_table":{"on":"cookie:"}`:                             "not one of",
		`"stick_table":{"on":"ip","max_entries":10000001}`:           "more than",
		`"agent_check":{"port":0}`:                                   "port",
		`"health_check":{"on_marked_down":"shutdown"}`:               "keep",
		`"health_check":{"path":"/","protocol":"redis"}`:             "only one of",
		`"health_check":{"protocol":"mysql","password":"x"}`:         "only to the protocol redis",
		`"health_check":{"protocol":"mysql","user":"a\u0000b"}`:      "user",
		`"health_check":{"protocol":"smtp","host":"a\r\nb"}`:         "not a host",
		`"health_check":{"track":"b"}`:                               "itself",
		`"health_check":{"track":"none"}`:                            "none",
		`"health_check":{"track":"other","rise":1}`:                  "set port",
		`"health_check":{"steps":[{}]}`:                              "send or expect",
		`"health_check":{"steps":[{"send_hex":"0"}]}`:                "hexadecimal",
		`"health_check":{"steps":[{"expect_regex":"("}]}`:            "missing closing",
		`"health_check":{"steps":[{"expect_regex":"a*"}]}`:           "never fail",
		`"health_check":{"steps":[{"send":"a","send_secret":"bc"}]}`: "only one of",
	} {
		root.put("sys/backends/b", `{"urls":["tcp://127.0.0.1:1"],`+fields+`}`).is(400, message)
	}
}
