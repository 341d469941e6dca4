// Package api owns what all HTTP routes share: the server, the mux, errors, request bodies, and calls between nodes.
//
// A request passes these steps in order:
//
//  1. [Serve] bounds the time in which it must arrive.
//  2. The [Mux] finds its route, and [Sites] refuses it if it comes from a page that may not call this node.
//  3. The route's [Protector], from package auth, checks its credential.
//  4. The route's [Handler] answers, or returns an error, which the mux turns into a [Problem].
//
// So every failure reaches the client as a problem document, and no route can be added without being protected.
package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A Problem is an error as a client gets it: an RFC 9457 document.
type Problem struct {
	Status int    `json:"status"`
	Title  string `json:"title"`
	Detail string `json:"detail"`
	// Field names the field or the parameter that is at fault.
	Field string `json:"field,omitempty"`
}

func (p *Problem) Error() string { return p.Detail }

// A Warning tells the client of a request that has succeeded why the answer may not be what it meant.
type Warning struct {
	// Code is for programs, and stays as it is. Detail is for people.
	Code string `json:"code"`
	// Field names the field or the parameter that it is about, if any.
	Field  string `json:"field,omitempty"`
	Detail string `json:"detail"`
}

// NewProblem returns a problem with the given status.
func NewProblem(status int, format string, args ...any) *Problem {
	return &Problem{Status: status, Title: http.StatusText(status), Detail: fmt.Sprintf(format, args...)}
}

// statusClientGone is nginx's code for a request whose client left. It only shows in metrics.
const statusClientGone = 499

// problemOf says what a handler's error means to the client. It is nil for an error that is our fault.
func problemOf(err error) *Problem {
	if problem, ok := errors.AsType[*Problem](err); ok {
		return problem
	}
	if refused, ok := errors.AsType[*validate.Error](err); ok {
		problem := NewProblem(http.StatusBadRequest, "%v", refused)
		problem.Field = refused.Field
		return problem
	}
	if errors.Is(err, context.Canceled) {
		return NewProblem(statusClientGone, "the request was canceled")
	}
	return nil
}

// WriteProblem answers with a problem document, which may have members besides a [Problem]'s.
func WriteProblem(w http.ResponseWriter, status int, document any) {
	if status == http.StatusServiceUnavailable || status == http.StatusTooManyRequests {
		w.Header().Set("Retry-After", "1")
	}
	writeDocument(w, status, "application/problem+json", document)
}

// WriteJSON answers with v as JSON.
func WriteJSON(w http.ResponseWriter, status int, v any) {
	writeDocument(w, status, "application/json", v)
}

func writeDocument(w http.ResponseWriter, status int, contentType string, v any) {
	limitWriting(w)
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(v) // The client has left, and there is nobody to tell.
}
