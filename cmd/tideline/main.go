// Tideline turns Kafka topics into ranked activity feeds, live updates, presence and latency figures.
//
// This package has only the commands. Those that run a node hand over to package server. Most others call a node's HTTP
// API, as any client could. Text that comes from a node or a file passes through [printable] or [printJSON], so that no
// record can send commands to a terminal.
package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/server"
)

// The exit codes besides 0.
const (
	exitFailed  = 1
	exitUsage   = 2
	exitRefused = 3 // An import or a check refused some records.
)

// An exitError is an error with an exit code of its own.
type exitError struct {
	error
	code int
}

func usageError(format string, args ...any) error {
	return exitError{fmt.Errorf(format, args...), exitUsage}
}

func main() { os.Exit(run()) }

// run runs the command that the arguments name, and returns its exit code.
func run() int {
	root := rootCommand()
	// An error that comes before the command has started is one in its arguments, its variables or its config file.
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := configure(cmd); err != nil {
			return err
		}
		started = true
		return nil
	}
	cmd, err := root.ExecuteContextC(untilSignal())
	if err == nil {
		return 0
	}
	if !started {
		err = usageError("%w; see %s --help", err, cmd.CommandPath())
	}
	fmt.Fprintln(os.Stderr, "tideline:", printable(explain(err).Error()))
	return exitCode(err)
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use: "tideline",
		Long: "Tideline turns Kafka topics into ranked activity feeds, live updates, presence and latency figures." +
			"\n\nEvery flag is also a TIDELINE_* variable and a key in the --config file.",
		Version:       server.Version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.PersistentFlags().String("config", "", "YAML `file` of flags")
	root.AddCommand(serveCommand(), demoCommand())
	root.AddCommand(importCommand(), exportCommand(), checkCommand())
	root.AddCommand(feedCommand(), statusCommand(), latencyCommand(), adminCommand(), tokenCommand())
	for _, kind := range documentKinds {
		root.AddCommand(kind.command())
	}
	takeDays(root)
	return root
}

func exitCode(err error) int {
	if exit, ok := errors.AsType[exitError](err); ok {
		return exit.code
	}
	if errors.As(err, new(server.SettingsError)) {
		return exitUsage
	}
	return exitFailed
}

// untilSignal returns a context that the first signal ends. The second ends the process.
// SIGINT, unlike SIGTERM, asks for no drain.
func untilSignal() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		cause := context.Canceled
		if received := <-signals; received == os.Interrupt {
			cause = server.ErrInterrupted
		}
		signal.Stop(signals)
		cancel(cause)
	}()
	return ctx
}

// explain replaces the errors that people meet first with what to do about them.
func explain(err error) error {
	if host, cause := failedDial(err); cause != nil {
		return fmt.Errorf("no server answers at %s (%w); start one with tideline serve, or pass --url", host, cause)
	}
	if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Status == http.StatusUnauthorized {
		return fmt.Errorf("%w; pass --token", err)
	}
	return err
}

// failedDial returns the host that an HTTP request could not connect to, and why. For any other error the cause is nil.
func failedDial(err error) (host string, cause error) {
	request, ok := errors.AsType[*url.Error](err)
	if !ok {
		return "", nil
	}
	dial, ok := errors.AsType[*net.OpError](err)
	if !ok || dial.Op != "dial" {
		return "", nil
	}
	target, parseErr := url.Parse(request.URL)
	if parseErr != nil {
		return "", nil
	}
	return target.Host, dial.Err
}
