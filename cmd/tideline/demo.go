package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/cmd/tideline/internal/demo"
	"github.com/tideline-feed/tideline/internal/api/console"
)

func demoCommand() *cobra.Command {
	var (
		s    settings
		step time.Duration
	)
	cmd := &cobra.Command{
		Use:     "demo",
		Short:   "Run the server with a generated network that keeps moving, and a page that shows it",
		Example: "  tideline demo",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if s.auth.On() {
				return usageError("the demo's page has no sign-in; leave out the keys and secrets, or use tideline serve")
			}
			return serve(cmd.Context(), &s, func(ctx context.Context, p *process) error {
				c := &client.Client{URL: p.url, HTTP: p.peers}
				if err := showDemo(ctx, cmd.OutOrStdout(), p, c); err != nil && ctx.Err() == nil {
					return err
				}
				demo.Live(ctx, c, step, p.log)
				return nil
			})
		},
	}
	s.addFlags(cmd.Flags())
	cmd.Flags().DurationVar(&step, "step", 700*time.Millisecond, "time between the things that generated members do; 0 keeps them still")
	// Nobody would wait 40 s for a dot to change, or for enough samples to draw.
	for name, value := range map[string]string{"presence-interval": "3s", "presence-slack": "1s", "track-share": "1"} {
		f := cmd.Flags().Lookup(name)
		f.DefValue, _ = value, f.Value.Set(value)
	}
	return cmd
}

func showDemo(ctx context.Context, out io.Writer, p *process, c *client.Client) error {
	console.RegisterDemo(p.mux)
	if err := demo.Seed(ctx, c, time.Now()); err != nil {
		return err
	}
	viewer := demo.Member(1)
	page, err := c.Page(ctx, client.Query{Viewer: viewer, Limit: 5})
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "\nThe feed of %s, in a generated network:\n\n", viewer)
	if err := printItems(out, page.Items); err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, `
Next, try "%s feed %s --model relevance --explain". Ctrl-C stops the server.

Open the demo:  %s/demo

`, os.Args[0], viewer, p.url)
	return err
}
