package main

import (
	"cmp"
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
	"github.com/tideline-feed/tideline/internal/admin"
	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/roster"
	"github.com/tideline-feed/tideline/schemas"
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
		o.deadLettersCommand(), o.replayCommand(),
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
func (o *operator) nodes(ctx context.Context, what string, fits func(*roster.Node) bool) ([]roster.Node, error) {
	var s admin.Status
	if err := o.client.Do(ctx, http.MethodGet, "/v1/status", nil, &s); err != nil {
		return nil, err
	}
	s.Nodes = slices.DeleteFunc(s.Nodes, func(n roster.Node) bool { return n.Silent || o.node != "" && n.Name != o.node || !fits(&n) })
	if o.node != "" {
		what += " and is called " + o.node
	}
	if len(s.Nodes) == 0 {
		return nil, fmt.Errorf("no live node %s; see tideline status", what)
	}
	return s.Nodes, nil
}

func isIndexer(n *roster.Node) bool { return n.Index != nil }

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
		nodes, err := o.nodes(cmd.Context(), fmt.Sprint("serves partition ", partition), func(n *roster.Node) bool { return isIndexer(n) && n.Index.Serving.Has(partition) })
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

func (o *operator) deleteCommand() *cobra.Command {
	var all bool
	cmd := o.command("delete ACTOR [ID…]", "Delete an actor's chosen activities, or all of them, for good", "delete member:1 p1 p2\n  tideline admin delete member:1 --all --yes",
		cobra.MinimumNArgs(1), func(cmd *cobra.Command, args []string) error {
			if all == (len(args) > 1) {
				return usageError("name the ids to delete, or pass --all")
			}
			return o.delete(cmd, args[0], args[1:])
		}, "yes")
	cmd.Flags().BoolVar(&all, "all", false, "all of the actor's activities")
	_ = cmd.Flags().SetAnnotation("all", onlyAsFlag, nil) // The flag exists.
	return cmd
}

// delete takes no ids for all.
func (o *operator) delete(cmd *cobra.Command, actor string, ids []string) error {
	ctx := cmd.Context()
	q := client.Query{Entities: []string{actor}, Viewer: actor, Model: "newest", Limit: 200, Filter: "actor == viewer.id"}
	if len(ids) > 0 {
		q.Filter, q.ViewerData = q.Filter+" && id in viewer.ids", map[string]any{"ids": ids}
	}
	var sample []client.Item
	var deletes []schemas.Activity
	for item, err := range o.client.Feed(ctx, q) {
		if err != nil {
			return err
		}
		if deletes = append(deletes, schemas.Activity{Actor: actor, ID: item.ID, Deleted: true}); len(sample) < 20 {
			sample = append(sample, item)
		}
	}
	for _, id := range ids {
		if !slices.ContainsFunc(deletes, func(a schemas.Activity) bool { return a.ID == id }) {
			return fmt.Errorf("%s has no activity %q, so nothing was deleted", actor, id)
		}
	}
	if err := o.confirm("delete %d activities of %s for good", len(deletes), actor); err != nil {
		return cmp.Or(printItems(cmd.OutOrStdout(), sample), err)
	}
	for batch := range slices.Chunk(deletes, 10_000) {
		if _, err := o.client.PostActivities(ctx, batch...); err != nil {
			return err
		}
	}
	if err := o.client.Sync(ctx); err != nil {
		return err
	}
	return o.say(cmd, map[string]int{"deleted": len(deletes)}, "Deleted %d activities.", len(deletes))
}
