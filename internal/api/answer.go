package api

import (
	"net/http"
	"time"
)

// A client that stops reading would keep its answer in memory for as long as it likes. So an answer that is complete
// when it is written gets a deadline: a document of JSON, and any other that states its Content-Length.
//
// A server's WriteTimeout won't do. It counts from the request's arrival, so it would end streams, exports, and
// requests that wait for a write or a backup before they answer.

// An answerWriter notes an answer's status, and sets its deadline.
type answerWriter struct {
	http.ResponseWriter
	request *http.Request
	status  int
	// started is set by the first write, and hasDeadline once the deadline has been set.
	started     bool
	hasDeadline bool
}

func (w *answerWriter) WriteHeader(status int) {
	w.start()
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *answerWriter) Write(body []byte) (int, error) {
	w.start()
	return w.ResponseWriter.Write(body)
}

// Unwrap lets an [http.ResponseController] through.
func (w *answerWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *answerWriter) start() {
	if !w.started && w.Header()["Content-Length"] != nil {
		w.setDeadline()
	}
	w.started = true
}

// setDeadline gives the client as long to read the answer as it had to send the request.
func (w *answerWriter) setDeadline() {
	server, _ := w.request.Context().Value(http.ServerContextKey).(*http.Server)
	if w.hasDeadline || server == nil || server.ReadTimeout == 0 {
		return
	}
	w.hasDeadline = true
	// It only fails on a connection that is closed, and so does the write.
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(server.ReadTimeout))
}

// limitWriting sets the deadline of an answer that is about to be written in full, but does not state its length.
func limitWriting(w http.ResponseWriter) {
	if answer, ok := w.(*answerWriter); ok {
		answer.setDeadline()
	}
}
