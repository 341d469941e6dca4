package main

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// An indexOperation is one that every index node is told to do, with no parameters. Its command has the same name.
type indexOperation struct {
	name  string
	short string
	// warning, if set, makes it need --yes. The names of the nodes follow it.
	warning string
}

var indexOperations = []indexOperation{
	{name: "pause", short: "Stop index nodes from applying new records, until they are resumed or restarted"},
	{name: "resume", short: "Let paused index nodes go on"},
	{name: "compact", short: "Rewrite index nodes' stores without what has been deleted"},
	{
		name:    "drop-caches",
		short:   "Empty index nodes' caches",
		warning: "empty the caches, and so slow the feeds for a while, of",
	},
}

func (o *operator) indexCommand(operation indexOperation) *cobra.Command {
	cmd := &cobra.Command{
		Use:     operation.name,
		Short:   operation.short,
		Example: "  tideline admin " + operation.name + " --node indexer-1",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return o.operateIndexNodes(cmd, operation) },
	}
	o.addClientFlags(cmd)
	o.addNodeFlag(cmd)
	if operation.warning != "" {
		o.addYesFlag(cmd)
	}
	return cmd
}

// operateIndexNodes goes on to the other nodes when one fails.
func (o *operator) operateIndexNodes(cmd *cobra.Command, operation indexOperation) error {
	nodes, err := o.nodes(cmd.Context(), "is an indexer", isIndexer)
	if err != nil {
		return err
	}
	names := namesOf(nodes)
	if operation.warning != "" {
		if err := o.confirm("%s %s", operation.warning, strings.Join(names, ", ")); err != nil {
			return err
		}
	}
	var errs []error
	for _, name := range names {
		if err := o.operate(cmd.Context(), name, operation.name, nil, nil); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", name, err))
			continue
		}
		outcome := map[string]string{"node": name, "done": operation.name}
		errs = append(errs, o.say(cmd, outcome, "%s: done", name))
	}
	return errors.Join(errs...)
}

func (o *operator) timelineCommand() *cobra.Command {
	var fromStore bool
	cmd := &cobra.Command{
		Use:     "timeline ENTITY",
		Short:   "Show the blobs of an entity's timelines",
		Example: "  tideline admin timeline member:1 --store",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return o.showTimelines(cmd, args[0], fromStore) },
	}
	o.addClientFlags(cmd)
	o.addNodeFlag(cmd)
	cmd.Flags().BoolVar(&fromStore, "store", false, "read the store, past the cache")
	return cmd
}

func (o *operator) showTimelines(cmd *cobra.Command, name string, fromStore bool) error {
	partition := entity.Named(name).Partition
	serves := func(n *membership.Node) bool { return isIndexer(n) && n.Index.Serving.Has(partition) }
	nodes, err := o.nodes(cmd.Context(), fmt.Sprint("serves partition ", partition), serves)
	if err != nil {
		return err
	}
	node := nodes[0].Name
	values := url.Values{"entity": {name}}
	if fromStore {
		values.Set("source", "store")
	}
	path := operationPath(node, "timeline", values)
	var inspection admin.Inspection
	return fetchAndPrint(cmd, &o.client, o.asJSON, http.MethodPost, path, &inspection, func(table *tabwriter.Writer) {
		fmt.Fprintf(table, "Partition %d, on %s.\n\n", partition, printable(node))
		fmt.Fprintln(table, "VERB\tBLOB\tACTIVITIES\tBYTES\tNEWEST\tOLDEST\tCACHED")
		for _, blob := range inspection.Blobs {
			newest := blob.Newest.Format(time.RFC3339)
			oldest := blob.Oldest.Format(time.RFC3339)
			fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%s\t%s\t%v\n",
				printable(blob.Verb), blob.Number, len(blob.IDs), blob.Bytes, newest, oldest, blob.Cached)
		}
	})
}
