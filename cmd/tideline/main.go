// Tideline turns Kafka topics into ranked activity feeds, live updates, presence and latency figures.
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
	"github.com/tideline-feed/tideline/internal/cluster/tlsconfig"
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

func run() int {
	ctx := untilSignal()
	started := false
	root := &cobra.Command{
		Use:           "tideline",
		Long:          "Tideline turns Kafka topics into ranked activity feeds, live updates, presence and latency figures.\n\nEvery flag is also a TIDELINE_* variable and a key in the --config file.",
		Version:       server.Version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			err := configure(cmd)
			started = err == nil
			return err
		},
	}
	root.PersistentFlags().String("config", "", "YAML `file` of flags")
	root.AddCommand(serveCommand(), demoCommand(), importCommand(), feedCommand(), statusCommand(), latencyCommand(), exportCommand(), adminCommand(),
		checkCommand(), tokenCommand())
	for _, kind := range documentKinds {
		root.AddCommand(kind.command())
	}

	takeDays(root)
	root.SetContext(ctx)
	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	if !started {
		err = usageError("%w; see %s --help", err, cmd.CommandPath())
	}
	fmt.Fprintln(os.Stderr, "tideline:", printable(explain(err).Error()))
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
		if <-signals == os.Interrupt {
			cause = server.ErrInterrupted
		}
		signal.Stop(signals)
		cancel(cause)
	}()
	return ctx
}

// explain replaces the errors that people meet first with what to do about them.
func explain(err error) error {
	request, isRequest := errors.AsType[*url.Error](err)
	if dial, ok := errors.AsType[*net.OpError](err); isRequest && ok && dial.Op == "dial" {
		if target, parseErr := url.Parse(request.URL); parseErr == nil {
			return fmt.Errorf("no server answers at %s (%w); start one with tideline serve, or pass --url", target.Host, dial.Err)
		}
	}
	if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Status == http.StatusUnauthorized {
		return fmt.Errorf("%w; pass --token", err)
	}
	return err
}

// addClientFlags adds the flags of a command that talks to a server.
func addClientFlags(cmd *cobra.Command, c *client.Client, asJSON *bool) {
	c.HTTP = &http.Client{Transport: patientTransport{http.DefaultTransport}}
	cmd.Flags().StringVar(&c.URL, "url", "http://"+server.DefaultListen, "address of a Tideline server")
	cmd.Flags().StringVar(&c.Token, "token", "", "an API `key`, or a viewer's token")
	cmd.Flags().Func("tls-ca", "PEM `file` of an authority to trust", func(path string) error {
		trust, err := tlsconfig.Files{CA: path}.Load()
		if err == nil {
			c.HTTP = &http.Client{Transport: patientTransport{trust.Transport()}}
		}
		return err
	})
	cmd.Flags().BoolVar(asJSON, "json", false, "print JSON, for scripts")
}
