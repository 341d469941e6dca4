package transport

import (
	"context"
	"net/http"
	"time"
)

// A Response is a connection that net/http still owns, as it does under TLS and HTTP/2.
//
// A response must not be touched once its handler has returned. So only the handler writes to it, and the handler must
// not return before [Response.Done] is closed. Any goroutine may close it.
type Response struct {
	writer     http.ResponseWriter
	controller *http.ResponseController
	close      context.CancelFunc
	done       chan struct{}
}

// NewResponse returns the connection of a request, which ends with the request's context.
func NewResponse(w http.ResponseWriter, r *http.Request) *Response {
	ctx, cancel := context.WithCancel(r.Context())
	response := &Response{
		writer:     w,
		controller: http.NewResponseController(w),
		close:      cancel,
		done:       make(chan struct{}),
	}
	context.AfterFunc(ctx, response.interrupt)
	return response
}

// interrupt frees a handler that is waiting for its client to read.
func (r *Response) interrupt() {
	_ = r.controller.SetWriteDeadline(time.Now()) // It fails only if the connection has ended already.
	close(r.done)
}

// Write writes all of p, and waits for the client to take it until the connection ends.
func (r *Response) Write(p []byte) error {
	if _, err := r.writer.Write(p); err != nil {
		return err
	}
	return r.controller.Flush()
}

// Done returns a channel that is closed once the connection has ended, whichever side has ended it.
func (r *Response) Done() <-chan struct{} { return r.done }
