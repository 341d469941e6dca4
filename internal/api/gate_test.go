package api

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestServeWaitsForAHandlerThatIsSlowerThanTheDrain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		var finished atomic.Bool
		slow := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
			stop()
			time.Sleep(10 * drainTimeout)
			finished.Store(true)
		})
		listener := &pipeListener{connections: make(chan net.Conn), closed: make(chan struct{})}
		go func() {
			client := http.Client{Transport: &http.Transport{DialContext: listener.dial}}
			if response, err := client.Get("http://localhost/"); err == nil {
				response.Body.Close()
				t.Error("a request that took longer than the drain was answered")
			}
		}()

		if err := Serve(ctx, listener, nil, time.Minute, slow, slog.New(slog.DiscardHandler)); err != nil {
			t.Error(err)
		}
		if !finished.Load() {
			t.Error("Serve returned while a handler was running")
		}
	})
}

func TestAClosedGateStartsNoHandler(t *testing.T) {
	gate := newGate(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the handler ran") }))
	gate.close()
	defer func() {
		if cause := recover(); cause != any(http.ErrAbortHandler) {
			t.Errorf("the request ended with %v, want it aborted", cause)
		}
	}()
	gate.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
}
