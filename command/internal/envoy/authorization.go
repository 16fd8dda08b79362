package envoy

import (
	"cmp"
	"context"
	"net/http"
	"strings"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	rpcstatus "google.golang.org/genproto/googleapis/rpc/status"

	"github.com/authd-proxy/authd/internal/decide"
)

type authorization struct {
	authv3.UnimplementedAuthorizationServer
}

// Check never fails, since Envoy may be set to take a failure for an allow.
func (authorization) Check(ctx context.Context, call *authv3.CheckRequest) (*authv3.CheckResponse, error) {
	answer := takeDecider(ctx).DecideRequest(ctx, requestOf(call.GetAttributes()))
	if answer.Allowed {
		return &authv3.CheckResponse{Status: &rpcstatus.Status{}, HttpResponse: &authv3.CheckResponse_OkResponse{OkResponse: &authv3.OkHttpResponse{
			Headers:                 replacements(answer.BackendHeader),
			HeadersToRemove:         validTexts(answer.RemovedHeaders),
			ResponseHeadersToAdd:    additions(answer.ClientHeader),
			QueryParametersToRemove: validTexts(answer.RemovedArguments),
		}}}, nil
	}
	return &authv3.CheckResponse{
		Status: &rpcstatus.Status{Code: int32(codeOf(answer.Status)), Message: validText(answer.Message)},
		HttpResponse: &authv3.CheckResponse_DeniedResponse{DeniedResponse: &authv3.DeniedHttpResponse{
			Status:  &typev3.HttpStatus{Code: typev3.StatusCode(answer.Status)},
			Headers: additions(answer.ClientHeader),
			Body:    validText(string(answer.Body)),
		}},
	}, nil
}

func requestOf(attributes *authv3.AttributeContext) *decide.Request {
	in := attributes.GetRequest().GetHttp()
	r := &decide.Request{
		Call: authv3.Authorization_Check_FullMethodName, Method: in.GetMethod(), Target: in.GetPath(), Host: in.GetHost(), Scheme: in.GetScheme(),
		Source: attributes.GetSource().GetAddress().GetSocketAddress().GetAddress(), Size: in.GetSize(),
		Header: make(http.Header, len(in.GetHeaders())+len(in.GetHeaderMap().GetHeaders())),
	}
	add := func(name, value string) {
		if name == ":authority" {
			r.Host = cmp.Or(r.Host, value)
		} else if !strings.HasPrefix(name, ":") {
			r.Header.Add(name, value)
		}
	}
	// Envoy fills in one of the two, as its encode_raw_headers says.
	for name, value := range in.GetHeaders() {
		add(name, value)
	}
	for _, header := range in.GetHeaderMap().GetHeaders() {
		add(header.GetKey(), cmp.Or(string(header.GetRawValue()), header.GetValue()))
	}
	return r
}

// replacements joins the values of each header, because each option replaces those before it.
func replacements(header http.Header) []*corev3.HeaderValueOption {
	options := make([]*corev3.HeaderValueOption, 0, len(header))
	for name, values := range header {
		separator := ", "
		if name == "Cookie" {
			separator = "; "
		}
		options = append(options, optionOf(name, strings.Join(values, separator), corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD))
	}
	return options
}

func additions(header http.Header) (options []*corev3.HeaderValueOption) {
	for name, values := range header {
		if name == "Content-Length" {
			// Envoy frames the body itself.
			continue
		}
		for _, value := range values {
			options = append(options, optionOf(name, value, corev3.HeaderValueOption_APPEND_IF_EXISTS_OR_ADD))
		}
	}
	return options
}

func optionOf(name, value string, action corev3.HeaderValueOption_HeaderAppendAction) *corev3.HeaderValueOption {
	return &corev3.HeaderValueOption{Header: &corev3.HeaderValue{Key: strings.ToLower(name), Value: validText(value)}, AppendAction: action}
}

// validText replaces what is not UTF-8, which would make the whole answer fail to encode.
func validText(text string) string { return strings.ToValidUTF8(text, "\uFFFD") }

func validTexts(texts []string) []string {
	for i, text := range texts {
		texts[i] = validText(text)
	}
	return texts
}
