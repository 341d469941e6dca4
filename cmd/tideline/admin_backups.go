package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

const withBackups = "was started with --backup"

func hasBackups(n *membership.Node) bool { return isIndexer(n) && n.Index.Backups }

func (o *operator) backupCommand() *cobra.Command {
	return o.command("backup", "Back up every partition now", "backup", cobra.NoArgs, func(cmd *cobra.Command, _ []string) error {
		nodes, err := o.nodes(cmd.Context(), withBackups, hasBackups)
		if err != nil {
			return err
		}
		// One copy is enough, and it should come from nodes that take no queries.
		slices.SortStableFunc(nodes, func(a, b membership.Node) int {
			return cmp.Or(cmp.Compare(min(a.Serves().Len(), 1), min(b.Serves().Len(), 1)), cmp.Compare(a.Index.ReplicaSet, b.Index.ReplicaSet))
		})
		left := entity.Everywhere
		for _, n := range nodes {
			own := n.Index.Serving.Within(n.Index.Assigned)
			if own.Within(left).Empty() {
				continue
			}
			var b admin.Backup
			if err := o.client.Do(cmd.Context(), http.MethodPost, operationPath(n.Name, "backup", nil), nil, &b); err != nil {
				return fmt.Errorf("%s: %w", n.Name, err)
			}
			if err := o.say(cmd, b, "%s: %d partitions, %v written", b.ID, b.Partitions, humanize.IBytes(uint64(b.NewBytes))); err != nil {
				return err
			}
			left = left.Without(own)
		}
		if !left.Empty() && o.node == "" {
			return fmt.Errorf("no node with --backup serves the partitions %v", left)
		}
		return nil
	}, "node")
}

func (o *operator) backupsCommand() *cobra.Command {
	return o.command("backups", "List the backups", "backups", cobra.NoArgs, func(cmd *cobra.Command, _ []string) error {
		_, err := o.listBackups(cmd, nil, "")
		return err
	}, "node")
}

func (o *operator) verifyCommand() *cobra.Command {
	return o.command("verify [BACKUP]", "Read a backup, or all of them, and check every checksum", "verify", cobra.MaximumNArgs(1), func(cmd *cobra.Command, args []string) error {
		listed, err := o.listBackups(cmd, url.Values{"verify": {"true"}, "id": args}, "ok")
		if err == nil && listed == 0 {
			return errors.New("there is no backup to verify; check the nodes' --backup, or make one with tideline admin backup")
		}
		return err
	}, "node")
}

func (o *operator) listBackups(cmd *cobra.Command, values url.Values, sound string) (listed int, _ error) {
	nodes, err := o.nodes(cmd.Context(), withBackups, hasBackups)
	if err != nil {
		return 0, err
	}
	var backups []admin.Backup
	err = fetchAndPrint(cmd, &o.client, o.asJSON, http.MethodPost, operationPath(nodes[0].Name, "backups", values), &backups, func(table *tabwriter.Writer) {
		fmt.Fprintln(table, "BACKUP\tPARTITIONS\tSIZE\tWRITTEN\t")
		for _, b := range backups {
			fmt.Fprintf(table, "%s\t%d\t%v\t%v\t%s\n", printable(b.ID), b.Partitions, humanize.IBytes(uint64(b.Bytes)), humanize.IBytes(uint64(b.NewBytes)), printable(cmp.Or(b.Fault, sound)))
		}
	})
	if err == nil && slices.ContainsFunc(backups, func(b admin.Backup) bool { return b.Fault != "" }) {
		err = errors.New("some backups are of no use; a restore passes over them, and the next backup does not rest on them")
	}
	return len(backups), err
}

func (o *operator) restoreCommand() *cobra.Command {
	partitions := entity.Everywhere
	cmd := o.command("restore --node NAME [BACKUP]", "Drop a node's partitions, and load them again from a backup and Kafka", "restore --node indexer-1 --partitions 17 --yes",
		cobra.MaximumNArgs(1), func(cmd *cobra.Command, args []string) error {
			if o.node == "" {
				return usageError("pass --node; tideline status lists them")
			}
			nodes, err := o.nodes(cmd.Context(), withBackups, hasBackups)
			if err != nil {
				return err
			}
			partitions = partitions.Within(nodes[0].Index.Assigned)
			if partitions.Empty() {
				return fmt.Errorf("%s has none of those partitions", o.node)
			}
			if err := o.confirm("drop the partitions %v of %s, which would not serve them until they are loaded again", partitions, o.node); err != nil {
				return err
			}
			values := url.Values{"partitions": {partitions.String()}, "id": args}
			if err := o.client.Do(cmd.Context(), http.MethodPost, operationPath(o.node, "restore", values), nil, nil); err != nil {
				return err
			}
			return o.say(cmd, admin.Done, "%s has loaded the partitions %v, and serves them once it has caught up.", o.node, partitions)
		}, "node", "yes")
	cmd.Flags().TextVar(&partitions, "partitions", partitions, "only these `ranges`")
	return cmd
}
