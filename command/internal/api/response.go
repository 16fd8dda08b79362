package api

import (
	"reflect"

	"github.com/authd-proxy/authd/internal/policy"
)

// response says what a route answers when it succeeds, for the OpenAPI document.
type response struct {
	// data, if set, describes the data of a 200 in Vault's envelope.
	data func(components) *shape
	// body, if set, describes a 200 of the type mediaType that is not a plain envelope.
	body      func(components) *shape
	mediaType string
	// orFile is the media type of a file that a 200 can be instead, if the call asks for that.
	orFile string
	// mayBeEmpty says that the answer can be a 204.
	mayBeEmpty bool
	// anyStatus says that body can also come with another status than 200.
	anyStatus bool
}

const mediaJSON = "application/json"

var (
	// noContent is the response of a handler that returns a nil reply.
	noContent = response{mayBeEmpty: true}
	// noData is the response of a handler whose envelope has null for its data.
	noData = response{data: func(components) *shape { return nil }}
	// noContentOrWarnings is noContent, or noData if there are warnings.
	noContentOrWarnings = response{data: noData.data, mayBeEmpty: true}
)

// dataOf is the response of a handler that passes a T to data.
func dataOf[T any]() response { return response{data: shapeOfJSON[T]} }

// listOf is the response of a handler that answers with a listing of T.
func listOf[T any]() response { return dataOf[listing[T]]() }

// jsonOf is the response of a handler that passes a T to jsonReply.
func jsonOf[T any]() response { return response{body: shapeOfJSON[T], mediaType: mediaJSON} }

// fileOf is the response of a handler that does not answer with JSON.
func fileOf(mediaType string) response {
	return response{body: func(components) *shape { return fileShape }, mediaType: mediaType}
}

func (r response) withAnyStatus() response {
	r.anyStatus = true
	return r
}

func shapeOfJSON[T any](named components) *shape { return named.ofJSON(reflect.TypeFor[T]()) }

// objectShape describes a read of one object of the collection.
func (k collection) objectShape(named components) *shape {
	var choices []*shape
	for _, info := range k {
		choices = append(choices, named.ofKind(info))
	}
	return anyOf(choices)
}

// listShape describes a LIST of the collection.
func (k collection) listShape(named components) *shape {
	list := shapeOfJSON[listing[string]](named)
	info := k.objectShape(named)
	if len(k) > 1 {
		// A list that is not detailed gives only the type of each object.
		typeOnly := &shape{Type: "object", Properties: map[string]*shape{"type": textShape}}
		info.AnyOf = append(info.AnyOf, typeOnly)
	}
	list.Properties["key_info"].Values = info
	return list
}

// successShape describes the route's 200, or returns nil if it has none.
func (r *route) successShape(named components) *shape {
	if r.response.body != nil {
		return r.response.body(named)
	}
	if r.response.data == nil && r.dryRun != dryRunPreviewed {
		return nil
	}
	answer := shapeOfJSON[envelope[*struct{}]](named)
	if !r.issues {
		// It is always null. Spelling it out would give a generated client a copy for each operation.
		answer.Properties["auth"] = &shape{Type: "object", Nullable: true}
	}
	if data := r.dataShape(named); data != nil {
		answer.Properties["data"] = data
	}
	return answer
}

// dataShape describes the data of the route's envelope, which a dry run replaces. It returns nil if that is always null.
func (r *route) dataShape(named components) *shape {
	var own *shape
	if r.response.data != nil {
		own = r.response.data(named)
	}
	if r.dryRun != dryRunPreviewed {
		return own
	}
	if own == nil {
		return shapeOfJSON[*dryRunResult](named)
	}
	return anyOf([]*shape{own, shapeOfJSON[dryRunResult](named)})
}

// kindOfStruct returns the kind whose objects are of the struct type t, if there is one.
func kindOfStruct(t reflect.Type) (policy.KindInfo, bool) {
	for _, info := range policy.Kinds() {
		if policy.StructOf(info) == t {
			return info, true
		}
	}
	return policy.KindInfo{}, false
}
