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
	"github.com/tideline-feed/tideline/internal/server"
)

// demoDefaults replace those of serve. Nobody would wait 40 s for a member to go offline, or for samples to draw.
var demoDefaults = map[string]string{"presence-interval": "3s", "presence-slack": "1s", "track-share": "1"}

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "demo",
		Short:   "Run the server with a generated network that keeps moving, and a page that shows it",
		Example: "  tideline demo",
		Args:    cobra.NoArgs,
	}
	flags := cmd.Flags()
	node := addNodeFlags(flags)
	step := flags.Duration("step", 700*time.Millisecond,
		"time between the things that generated members do; 0 keeps them still")
	for name, value := range demoDefaults {
		f := flags.Lookup(name)
		f.DefValue = value
		_ = f.Value.Set(value) // These are valid.
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if node.settings.HasAuth() {
			return usageError("the demo's page has no sign-in; leave out the keys and secrets, or use tideline serve")
		}
		return node.run(cmd.Context(), func(ctx context.Context, self server.Self) error {
			console.RegisterDemo(self.Mux)
			c := &client.Client{URL: self.URL, HTTP: self.Client}
			if err := showDemo(ctx, cmd.OutOrStdout(), c); err != nil && ctx.Err() == nil {
				return err
			}
			demo.Live(ctx, c, *step, self.Log)
			return nil
		})
	}
	return cmd
}

// showDemo seeds the network, and prints one feed and what to try next.
func showDemo(ctx context.Context, out io.Writer, c *client.Client) error {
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

`, os.Args[0], viewer, c.URL)
	return err
}
