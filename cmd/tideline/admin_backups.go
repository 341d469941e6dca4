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

// withBackups describes a node for which hasBackups holds.
const withBackups = "was started with --backup"

func hasBackups(n *membership.Node) bool { return isIndexer(n) && n.Index.Backups }

func (o *operator) backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "backup",
		Short:   "Back up every partition now",
		Example: "  tideline admin backup",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return o.backUp(cmd) },
	}
	o.addClientFlags(cmd)
	o.addNodeFlag(cmd)
	return cmd
}

// backUp asks one node after another, until each partition has been backed up once.
func (o *operator) backUp(cmd *cobra.Command) error {
	nodes, err := o.nodes(cmd.Context(), withBackups, hasBackups)
	if err != nil {
		return err
	}
	slices.SortStableFunc(nodes, compareForBackup)
	left := entity.Everywhere
	for _, node := range nodes {
		own := node.Index.Serving.Within(node.Index.Assigned)
		if own.Within(left).Empty() {
			continue
		}
		var backup admin.Backup
		if err := o.operate(cmd.Context(), node.Name, "backup", nil, &backup); err != nil {
			return fmt.Errorf("%s: %w", node.Name, err)
		}
		const outcome = "%s: %d partitions, %v written"
		if err := o.say(cmd, backup, outcome, backup.ID, backup.Partitions, formatBytes(backup.NewBytes)); err != nil {
			return err
		}
		left = left.Without(own)
	}
	if !left.Empty() && o.node == "" {
		return fmt.Errorf("no node with --backup serves the partitions %v", left)
	}
	return nil
}

// compareForBackup puts the nodes that take no queries first, so that a backup slows no feed. After that it keeps the
// nodes of a replica set together, since they cover each partition just once.
func compareForBackup(a, b membership.Node) int {
	aIsIdle := a.Serves().Empty()
	bIsIdle := b.Serves().Empty()
	switch {
	case aIsIdle == bIsIdle:
		return cmp.Compare(a.Index.ReplicaSet, b.Index.ReplicaSet)
	case aIsIdle:
		return -1
	default:
		return 1
	}
}

func formatBytes(n int64) string { return humanize.IBytes(uint64(n)) }

func (o *operator) backupsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "backups",
		Short:   "List the backups",
		Example: "  tideline admin backups",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := o.listBackups(cmd, nil, "")
			return err
		},
	}
	o.addClientFlags(cmd)
	o.addNodeFlag(cmd)
	return cmd
}

func (o *operator) verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "verify [BACKUP]",
		Short:   "Read a backup, or all of them, and check every checksum",
		Example: "  tideline admin verify",
		Args:    cobra.MaximumNArgs(1),
		RunE:    o.verifyBackups,
	}
	o.addClientFlags(cmd)
	o.addNodeFlag(cmd)
	return cmd
}

func (o *operator) verifyBackups(cmd *cobra.Command, ids []string) error {
	listed, err := o.listBackups(cmd, url.Values{"verify": {"true"}, "id": ids}, "ok")
	if err != nil {
		return err
	}
	if listed == 0 {
		return errors.New(
			"there is no backup to verify; check the nodes' --backup, or make one with tideline admin backup")
	}
	return nil
}

// listBackups prints each backup with its fault, or with noFault. It fails if any has a fault.
func (o *operator) listBackups(cmd *cobra.Command, values url.Values, noFault string) (listed int, _ error) {
	nodes, err := o.nodes(cmd.Context(), withBackups, hasBackups)
	if err != nil {
		return 0, err
	}
	path := operationPath(nodes[0].Name, "backups", values)
	var backups []admin.Backup
	err = fetchAndPrint(cmd, &o.client, o.asJSON, http.MethodPost, path, &backups, func(table *tabwriter.Writer) {
		fmt.Fprintln(table, "BACKUP\tPARTITIONS\tSIZE\tWRITTEN\t")
		for _, b := range backups {
			verdict := cmp.Or(b.Fault, noFault)
			fmt.Fprintf(table, "%s\t%d\t%v\t%v\t%s\n",
				printable(b.ID), b.Partitions, formatBytes(b.Bytes), formatBytes(b.NewBytes), printable(verdict))
		}
	})
	if err != nil {
		return 0, err
	}
	if slices.ContainsFunc(backups, func(b admin.Backup) bool { return b.Fault != "" }) {
		return 0, errors.New(
			"some backups are of no use; a restore passes over them, and the next backup does not rest on them")
	}
	return len(backups), nil
}

func (o *operator) restoreCommand() *cobra.Command {
	partitions := entity.Everywhere
	cmd := &cobra.Command{
		Use:     "restore --node NAME [BACKUP]",
		Short:   "Drop a node's partitions, and load them again from a backup and Kafka",
		Example: "  tideline admin restore --node indexer-1 --partitions 17 --yes",
		Args:    cobra.MaximumNArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return o.restore(cmd, partitions, args) },
	}
	o.addClientFlags(cmd)
	o.addNodeFlag(cmd)
	o.addYesFlag(cmd)
	cmd.Flags().TextVar(&partitions, "partitions", partitions, "only these `ranges`")
	return cmd
}

// restore takes the id of one backup, or no id to let the node choose.
func (o *operator) restore(cmd *cobra.Command, partitions entity.PartitionSet, id []string) error {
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
	const warning = "drop the partitions %v of %s, which would not serve them until they are loaded again"
	if err := o.confirm(warning, partitions, o.node); err != nil {
		return err
	}
	values := url.Values{"partitions": {partitions.String()}, "id": id}
	if err := o.operate(cmd.Context(), o.node, "restore", values, nil); err != nil {
		return err
	}
	const outcome = "%s has loaded the partitions %v, and serves them once it has caught up."
	return o.say(cmd, admin.Done, outcome, o.node, partitions)
}
