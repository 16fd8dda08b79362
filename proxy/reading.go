package proxy

import (
	"cmp"
	"net/http"
	"net/textproto"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/route"
)

var (
	badMethod = badRequest("the method is not valid")
	badHost   = badRequest("the host is not a name or an IP address with an optional port")
	twoHosts  = badRequest("the request names more than one host")
	badLength = badRequest("the Content-Length is not one number")
	badQuery  = badRequest("the query holds a space")
)

func badRequest(message string) *refusal {
	return &refusal{status: http.StatusBadRequest, ending: traffic.BadRequest, message: message}
}

// readRequest gives the request the one form that every later step and the backend see, or refuses
// it. The fronts differ in what they check, so nothing here relies on them.
func (d *decision) readRequest() *refusal {
	d.trimHeaderValues()
	// All the steps run, so that the record of a refused request has its path.
	return cmp.Or(d.readMethod(), d.cleanPath(), d.readHost(), d.checkQuery(), d.checkLength())
}

// trimHeaderValues removes the blanks that HTTP/2 lets a client put around a value, and that an HTTP/1.1 backend ignores.
func (d *decision) trimHeaderValues() {
	if d.Request.ProtoMajor < 2 {
		return
	}
	for _, values := range d.Request.Header {
		for i, value := range values {
			values[i] = textproto.TrimString(value)
		}
	}
}

// readMethod puts the method in upper case, because many backends take "post" for POST.
func (d *decision) readMethod() *refusal {
	r := d.Request
	if !httpguts.ValidHeaderFieldName(r.Method) {
		return badMethod
	}
	if method := strings.ToUpper(r.Method); method != r.Method {
		// These two change how the response is framed, and the front has not taken the request for one of them.
		if method == http.MethodHead || method == http.MethodConnect {
			return badMethod
		}
		r.Method = method
	}
	return nil
}

// readHost leaves Request.Host as the only statement of the host. It is empty if the client names none, as HTTP/1.0 allows.
func (d *decision) readHost() *refusal {
	r := d.Request
	// HTTP/2 can carry Host headers beside its :authority.
	for _, host := range r.Header["Host"] {
		if !strings.EqualFold(host, r.Host) {
			return twoHosts
		}
	}
	delete(r.Header, "Host")
	host := r.Host
	if _, onSocket := d.listener.UnixPath(); onSocket {
		// gRPC clients send the socket's escaped path as the host.
		host = strings.ReplaceAll(host, "%2F", "-")
	}
	if host != "" && !route.IsValidHost(host) {
		return badHost
	}
	return nil
}

// checkQuery refuses a space, which HTTP/2 can carry and which would end the target in an HTTP/1.1 request line.
func (d *decision) checkQuery() *refusal {
	if strings.Contains(d.Request.URL.RawQuery, " ") {
		return badQuery
	}
	return nil
}

// checkLength refuses what net/http's HTTP/2 server takes for a request with no body, or with the first of two lengths.
func (d *decision) checkLength() *refusal {
	if d.Request.ProtoMajor < 2 {
		return nil
	}
	lengths := d.Request.Header["Content-Length"]
	for _, length := range lengths {
		if _, err := strconv.ParseUint(length, 10, 63); err != nil || length != lengths[0] {
			return badLength
		}
	}
	return nil
}
