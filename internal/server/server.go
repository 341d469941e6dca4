// Package server wires roles together into a node, and runs it. It is the only package that knows all the roles.
//
// [Settings] holds the flags of a node, and [Host] is the machine under it. [Run] starts the parts in the order of
// roles.go, runs their tasks side by side, and stops them in the opposite order. Each pipeline describes itself in a
// file of its own; see pipeline.go.
package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"runtime/debug"
	"strings"

	"github.com/tideline-feed/tideline/indexer"
	"github.com/tideline-feed/tideline/internal/api"
)

// ErrInterrupted stops a node without handing its work over, if the context of [Run] ends with it as the cause.
var ErrInterrupted = errors.New("interrupted")

// A SettingsError says that the settings are wrong, and not that something failed.
type SettingsError struct{ error }

func settingsError(format string, args ...any) error {
	return SettingsError{fmt.Errorf(format, args...)}
}

// Version returns the version of this build, and its engine.
func Version() string {
	version := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		version = info.Main.Version
	}
	return version + " with " + indexer.Engine
}

// An Application runs inside a node, beside its roles, as the demo does. An error from it stops the node.
type Application func(context.Context, Self) error

// Self is how an [Application] reaches the node that it runs in.
type Self struct {
	URL string
	// Client trusts the node's certificate.
	Client *http.Client
	Mux    *api.Mux
	Log    *slog.Logger
}

// Run runs a node until the context ends or one of its tasks fails. The application may be nil.
func Run(ctx context.Context, settings *Settings, host Host, application Application) (err error) {
	if err := settings.check(); err != nil {
		return err
	}
	n := newNode(settings, host)
	defer func() { err = errors.Join(err, n.stop()) }()
	if err := n.start(ctx); err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	n.log.Info("serving",
		"url", n.url,
		"kafka", strings.Join(settings.kafka.Cluster.Brokers, ","),
		"roles", strings.Join(settings.roles, ","),
		"node", n.name,
		"engine", indexer.Engine)

	if application != nil {
		self := Self{URL: n.url, Client: n.peers, Mux: n.mux, Log: n.log}
		n.addTask(func(ctx context.Context) error { return application(ctx, self) })
	}
	return n.run(ctx)
}
