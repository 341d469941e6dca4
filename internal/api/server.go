package api

import (
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tideline-feed/tideline"
)

// drainTimeout is how long requests get to finish when the server stops.
const drainTimeout = 2 * time.Second

// Serve answers requests until the context ends, over TLS unless secure is nil.
//
// Each request must arrive whole within the timeout, whether its handler reads it or not. Its client has as long to
// read an answer that is not a stream.
//
// No handler is running when Serve returns, so the caller may then close what the handlers use.
func Serve(
	ctx context.Context,
	listener net.Listener,
	secure *tls.Config,
	timeout time.Duration,
	handler http.Handler,
	log *slog.Logger,
) error {
	// Requests don't end with ctx, since they get some time to finish.
	requests, cancelRequests := context.WithCancel(context.WithoutCancel(ctx))
	defer cancelRequests()
	gate := newGate(handler)
	server := &http.Server{
		Handler:           gate,
		Protocols:         new(http.Protocols),
		BaseContext:       func(net.Listener) context.Context { return requests },
		TLSConfig:         secure,
		ReadHeaderTimeout: min(timeout, 10*time.Second),
		ReadTimeout:       timeout,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    128 << 10,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)

	ended := make(chan error, 1)
	go func() {
		if secure != nil {
			ended <- server.ServeTLS(listener, "", "")
		} else {
			ended <- server.Serve(listener)
		}
	}()
	var err error
	select {
	case err = <-ended:
	case <-ctx.Done():
		drain(server, cancelRequests)
	}
	cancelRequests()
	_ = server.Close() // Its only error is from the listener, which is closed already.
	gate.close()
	return err
}

// drain takes no more connections, and waits up to drainTimeout for the requests under way. It cancels them halfway,
// so that those which wait for something still have the time to answer.
func drain(server *http.Server, cancelRequests func()) {
	halfway := time.AfterFunc(drainTimeout/2, cancelRequests)
	defer halfway.Stop()
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	_ = server.Shutdown(ctx) // The caller closes what has not finished.
}

// RegisterOperations adds the routes that every node has, whatever its roles.
func RegisterOperations(mux *Mux, metrics prometheus.Gatherer) {
	mux.Handle("GET /healthz", func(w http.ResponseWriter, _ *http.Request) error {
		WriteJSON(w, http.StatusOK, map[string]string{"status": "ok"})
		return nil
	})
	exposition := promhttp.HandlerFor(metrics, promhttp.HandlerOpts{})
	mux.Handle("GET /metrics", func(w http.ResponseWriter, r *http.Request) error {
		limitWriting(w)
		exposition.ServeHTTP(w, r)
		return nil
	})
	mux.Handle("GET /debug/pprof/{profile}", func(w http.ResponseWriter, r *http.Request) error {
		if name := r.PathValue("profile"); name == "profile" { // The CPU's profile has a handler of its own.
			pprof.Profile(w, r)
		} else {
			pprof.Handler(name).ServeHTTP(w, r)
		}
		return nil
	})
	mux.Handle("GET /openapi.yaml", func(w http.ResponseWriter, _ *http.Request) error {
		limitWriting(w)
		w.Header().Set("Content-Type", "application/yaml")
		_, _ = io.WriteString(w, tideline.OpenAPI) // The client has left, and there is nobody to tell.
		return nil
	})
}
