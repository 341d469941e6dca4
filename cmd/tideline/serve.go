package main

import (
	"context"
	"log/slog"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/server"
)

// nodeFlags are those of a command that runs a node.
type nodeFlags struct {
	settings  *server.Settings
	logLevel  slog.Level
	logFormat string
}

func addNodeFlags(flags *pflag.FlagSet) *nodeFlags {
	f := &nodeFlags{settings: server.NewSettings(flags)}
	flags.TextVar(&f.logLevel, "log-level", slog.LevelInfo, "`level` to log from: debug, info, warn or error")
	flags.StringVar(&f.logFormat, "log-format", "text", "text or json")
	return f
}

func (f *nodeFlags) run(ctx context.Context, application server.Application) error {
	options := &slog.HandlerOptions{Level: f.logLevel}
	var handler slog.Handler
	switch f.logFormat {
	case "text":
		handler = slog.NewTextHandler(os.Stderr, options)
	case "json":
		handler = slog.NewJSONHandler(printableJSON{os.Stderr}, options)
	default:
		return usageError("--log-format must be text or json")
	}
	return server.Run(ctx, f.settings, server.LocalHost(slog.New(handler)), application)
}

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "serve",
		Short:   "Run the server",
		Example: "  tideline serve\n  tideline serve --kafka kafka-1:9092,kafka-2:9092 --data /var/lib/tideline",
		Args:    cobra.NoArgs,
	}
	node := addNodeFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return node.run(cmd.Context(), nil) }
	return cmd
}
