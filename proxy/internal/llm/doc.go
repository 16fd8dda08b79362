// Package llm reads the requests and responses of LLM APIs, to tell what a call may cost and what it did
// cost. It knows nothing of quotas or prices, and does not translate between APIs.
//
// # Terms
//
//   - A Format is the wire format of one API. Each has a file of its own, and nothing else here names an API.
//   - A Call is a request, as ReadCall has understood it.
//   - An event is one JSON value of a response: the whole body, a line, an item of an array that is the
//     body, or the data of a server-sent event.
//   - A field is a place in a JSON value that a format reads. A document holds what one value has at those places.
//
// # Invariants
//
//   - ReadCall refuses a body whose fields a backend could read in another way.
//   - A Response keeps no part of the body but the start of one event, so its memory has a bound.
//   - A Response passes on what it cannot read, unchanged.
//   - No error holds text from a body, which may be a prompt.
//
// # To add an API
//
// Implement Format in a new file, add it to formats, and add its name to policy.API.
package llm
