//go:build linux

package main

import (
	"fmt"
	"net/http"
	"strings"
)

const (
	aliceToken  = "alice-0123456789abcdef0123456789"
	backendBody = "hello\n"
	// sharedLimit is what three nodes may admit on /hundred/.
	sharedLimit = 100
)

// target is a proxy under test: where the load goes, and the processes that are charged for it.
type target struct {
	name, address string
	processes     []*process
}

// verify waits for the proxy to forward, and makes sure that it checks tokens.
func (l *lab) verify(t target) target {
	l.await(t.name, func() bool { return statusOf(t.address, "/hot/x", aliceToken) == http.StatusOK })
	if status := statusOf(t.address, "/hot/x", "wrong"); status < http.StatusBadRequest {
		failf("%s answered a wrong token with %d", t.name, status)
	}
	return t
}

func (l *lab) nginxArgs(servers string) []string {
	config := l.write("nginx-*.conf", `
daemon off;
master_process off;
pid nginx.pid;
events { worker_connections 4096; }
http {
  access_log off;
  keepalive_requests 1000000000;
  client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
`+servers+"\n}\n")
	return []string{"-e", "stderr", "-p", l.dir, "-c", config}
}

func (l *lab) startBackend() {
	l.backend = l.freeAddress()
	l.start("nginx", l.nginxArgs(fmt.Sprintf("server { listen %s backlog=4096; return 200 %q; }", l.backend, backendBody))...)
	l.await("the backend", func() bool { return statusOf(l.backend, "/", "") == http.StatusOK })
}

func (l *lab) startNginx() target {
	address := l.freeAddress()
	p := l.startProxy("nginx", l.nginxArgs(fmt.Sprintf(`
map_hash_bucket_size 128;
map $http_authorization $caller { "Bearer %s" alice; }
limit_req_zone $caller zone=hot:1m rate=1000000r/s;
upstream app { server %s; keepalive 256; keepalive_requests 1000000000; }
server {
  listen %s;
  location /hot/ {
    if ($caller = "") { return 401; }
    limit_req zone=hot burst=1000000 nodelay;
    proxy_http_version 1.1;
    proxy_set_header Connection "";
    proxy_set_header Authorization "";
    proxy_set_header X-Forwarded-For $remote_addr;
    proxy_pass http://app;
  }
}`, aliceToken, l.backend, address))...)
	return l.verify(target{"nginx", address, []*process{p}})
}

// startVmauth counts no limit, since Debian's vmauth has none.
func (l *lab) startVmauth() target {
	address := l.freeAddress()
	config := l.write("vmauth-*.yml", fmt.Sprintf("users:\n- bearer_token: %s\n  url_prefix: http://%s\n", aliceToken, l.backend))
	p := l.startProxy("vmauth", "-auth.config="+config, "-httpListenAddr="+address, "-http.disableResponseCompression")
	return l.verify(target{"vmauth", address, []*process{p}})
}

// These rules count a request, and give the condition on which it is refused.
var (
	hotRule     = haproxyRule{"string size 1k expire 1m store http_req_rate(1s)", "var(txn.caller)", "sc_http_req_rate(0) gt 1000000"}
	floodRule   = haproxyRule{"string size 1k expire 1d store http_req_rate(1d)", "var(txn.caller)", "sc_http_req_rate(0) gt 1"}
	keysRule    = haproxyRule{"string size 16m expire 1d store http_req_rate(1d)", "req.hdr(x-key)", "sc_http_req_rate(0) gt 10"}
	hundredRule = haproxyRule{"string size 1k expire 1d peers all store http_req_cnt", "req.hdr(x-key)", fmt.Sprint("sc_http_req_cnt(0) gt ", sharedLimit)}
)

type haproxyRule struct{ table, key, over string }

func (l *lab) startHAProxy(rule haproxyRule) target { return l.startHAProxyPeer(rule, "", "alone") }

func (l *lab) startHAProxyPeer(rule haproxyRule, peers, name string) target {
	address := l.freeAddress()
	config := l.write("haproxy-*.cfg", fmt.Sprintf(`
global
  nbthread 1
  maxconn %d
  no strict-limits
defaults
  mode http
  timeout connect 5s
  timeout client 2m
  timeout server 1m
%s
listen public
  bind %s
  stick-table type %s
  http-request set-var(txn.caller) http_auth_bearer,map(%s)
  http-request return status 401 unless { var(txn.caller) -m found }
  http-request track-sc0 %s
  http-request return status 429 content-type application/json string '{"errors":["rate limit quota exceeded"]}' hdr Retry-After 1 if { %s }
  http-request del-header authorization
  option forwardfor
  http-reuse always
  server app %s
`, l.idleConns+500, peers, address, rule.table, l.write("*.map", aliceToken+" alice\n"), rule.key, rule.over, l.backend))
	p := l.startProxy("haproxy", "-db", "-L", name, "-f", config)
	return l.verify(target{"HAProxy", address, []*process{p}})
}

func (l *lab) startHAProxyPeers(count int) (addresses []string) {
	var peers strings.Builder
	peers.WriteString("peers all\n")
	for i := range count {
		fmt.Fprintf(&peers, "  peer p%d %s\n", i, l.freeAddress())
	}
	for i := range count {
		addresses = append(addresses, l.startHAProxyPeer(hundredRule, peers.String(), fmt.Sprint("p", i)).address)
	}
	return addresses
}
