package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// An operator is what the admin commands share.
type operator struct {
	client client.Client
	asJSON bool
	node   string
	yes    bool
}

func adminCommand() *cobra.Command {
	o := new(operator)
	cmd := &cobra.Command{
		Use:     "admin",
		Short:   "Inspect and repair a cluster",
		Long:    "Inspect and repair a cluster.\n\nA command that destroys something only shows what it would do, and exits with 2, unless it has --yes.",
		Example: "  tideline admin timeline member:1\n  tideline admin pause --node indexer-1",
	}
	cmd.AddCommand(
		o.timelineCommand(), o.deleteCommand(), o.traceCommand(), o.backupCommand(), o.backupsCommand(), o.verifyCommand(), o.restoreCommand(),
		o.recoverCommand(), o.discardCommand(), o.deadLettersCommand(), o.replayCommand(),
		o.nodesCommand("pause", "Stop index nodes from applying new records, until they are resumed or restarted", ""),
		o.nodesCommand("resume", "Let paused index nodes go on", ""),
		o.nodesCommand("compact", "Rewrite index nodes' stores without what has been deleted", ""),
		o.nodesCommand("drop-caches", "Empty index nodes' caches", "empty the caches, and so slow the feeds for a while, of"),
	)
	return cmd
}

// command makes an admin command. Its flags are among "node" and "yes".
func (o *operator) command(use, short, example string, args cobra.PositionalArgs, run func(*cobra.Command, []string) error, flags ...string) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Example: "  tideline admin " + example, Args: args, RunE: run}
	addClientFlags(cmd, &o.client, &o.asJSON)
	if slices.Contains(flags, "node") {
		cmd.Flags().StringVar(&o.node, "node", "", "only the node of this `name`")
	}
	if slices.Contains(flags, "yes") {
		cmd.Flags().BoolVar(&o.yes, "yes", false, "do it, and don't only show it")
		_ = cmd.Flags().SetAnnotation("yes", onlyAsFlag, nil) // The flag exists.
	}
	return cmd
}

// confirm returns nil if the command may go on.
func (o *operator) confirm(format string, args ...any) error {
	if o.yes {
		return nil
	}
	return usageError("this would %s; add --yes to do it", fmt.Sprintf(format, args...))
}

// nodes returns the live nodes that fit and that --node allows. It is an error if there are none.
func (o *operator) nodes(ctx context.Context, what string, fits func(*membership.Node) bool) ([]membership.Node, error) {
	var s admin.Status
	if err := o.client.Do(ctx, http.MethodGet, "/v1/status", nil, &s); err != nil {
		return nil, err
	}
	s.Nodes = slices.DeleteFunc(s.Nodes, func(n membership.Node) bool { return n.Silent || o.node != "" && n.Name != o.node || !fits(&n) })
	if o.node != "" {
		what += " and is called " + o.node
	}
	if len(s.Nodes) == 0 {
		return nil, fmt.Errorf("no live node %s; see tideline status", what)
	}
	return s.Nodes, nil
}

func isIndexer(n *membership.Node) bool { return n.Index != nil }

func operationPath(node, operation string, values url.Values) string {
	return "/v1/admin/nodes/" + url.PathEscape(node) + "/" + operation + "?" + values.Encode()
}

// say prints an outcome, for a person or for a script.
func (o *operator) say(cmd *cobra.Command, outcome any, format string, args ...any) error {
	if o.asJSON {
		return printJSON(cmd.OutOrStdout(), outcome)
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), printable(fmt.Sprintf(format, args...)))
	return err
}

// nodesCommand has every index node do an operation. With a warning, it needs --yes.
func (o *operator) nodesCommand(operation, short, warning string) *cobra.Command {
	flags := []string{"node"}
	if warning != "" {
		flags = append(flags, "yes")
	}
	return o.command(operation, short, operation+" --node indexer-1", cobra.NoArgs, func(cmd *cobra.Command, _ []string) error {
		nodes, err := o.nodes(cmd.Context(), "is an indexer", isIndexer)
		if err == nil && warning != "" {
			var names []string
			for _, n := range nodes {
				names = append(names, n.Name)
			}
			err = o.confirm("%s %s", warning, strings.Join(names, ", "))
		}
		if err != nil {
			return err
		}
		for _, n := range nodes {
			if failed := o.client.Do(cmd.Context(), http.MethodPost, operationPath(n.Name, operation, nil), nil, nil); failed != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", n.Name, failed))
			} else {
				err = errors.Join(err, o.say(cmd, map[string]string{"node": n.Name, "done": operation}, "%s: done", n.Name))
			}
		}
		return err
	}, flags...)
}

func (o *operator) timelineCommand() *cobra.Command {
	var fromStore bool
	cmd := o.command("timeline ENTITY", "Show the blobs of an entity's timelines", "timeline member:1 --store", cobra.ExactArgs(1), func(cmd *cobra.Command, args []string) error {
		partition := entity.Named(args[0]).Partition
		nodes, err := o.nodes(cmd.Context(), fmt.Sprint("serves partition ", partition), func(n *membership.Node) bool { return isIndexer(n) && n.Index.Serving.Has(partition) })
		if err != nil {
			return err
		}
		values := url.Values{"entity": args}
		if fromStore {
			values.Set("source", "store")
		}
		var report admin.Inspection
		return fetchAndPrint(cmd, &o.client, o.asJSON, http.MethodPost, operationPath(nodes[0].Name, "timeline", values), &report, func(table *tabwriter.Writer) {
			fmt.Fprintf(table, "Partition %d, on %s.\n\nVERB\tBLOB\tACTIVITIES\tBYTES\tNEWEST\tOLDEST\tCACHED\n", partition, printable(nodes[0].Name))
			for _, b := range report.Blobs {
				fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%s\t%s\t%v\n", printable(b.Verb), b.Number, len(b.IDs), b.Bytes, b.Newest.Format(time.RFC3339), b.Oldest.Format(time.RFC3339), b.Cached)
			}
		})
	}, "node")
	cmd.Flags().BoolVar(&fromStore, "store", false, "read the store, past the cache")
	return cmd
}
