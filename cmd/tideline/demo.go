package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/demo"
)

func demoCommand() *cobra.Command {
	var s settings
	cmd := &cobra.Command{
		Use:     "demo",
		Short:   "Run the server with a small generated network",
		Example: "  tideline demo",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return serve(cmd.Context(), &s, func(ctx context.Context, p *process) error {
				if err := showDemo(ctx, cmd.OutOrStdout(), p); ctx.Err() == nil {
					return err
				}
				return nil
			})
		},
	}
	s.addFlags(cmd.Flags())
	return cmd
}

func showDemo(ctx context.Context, out io.Writer, p *process) error {
	c := &client.Client{URL: p.url, HTTP: p.peers}
	if err := demo.Seed(ctx, c, time.Now()); err != nil {
		return err
	}
	viewer := demo.Member(1)
	page, err := c.Page(ctx, client.Query{Viewer: viewer, Limit: 8})
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "\nThe feed of %s, in a generated network:\n\n", viewer)
	if err := printItems(out, page.Items); err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, `
Try these in another terminal. Ctrl-C stops the server.

  curl -X PUT '%[1]s/v1/follows/%[2]s/me?wait=true'
  curl '%[1]s/v1/activities?wait=true' --json '{"actor": "me", "text": "Hello"}'
  %[3]s feed %[2]s --url %[1]s

`, p.url, viewer, os.Args[0])
	return err
}
