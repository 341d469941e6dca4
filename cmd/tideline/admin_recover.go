package main

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

func (o *operator) recoverCommand() *cobra.Command {
	var partitions entity.PartitionSet
	cmd := &cobra.Command{
		Use:     "recover",
		Short:   "Write back to Kafka what it has lost and an index still has",
		Example: "  tideline admin recover --node indexer-1 --yes",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return o.recoverPartitions(cmd, partitions) },
	}
	o.addClientFlags(cmd)
	o.addNodeFlag(cmd)
	o.addYesFlag(cmd)
	cmd.Flags().TextVar(&partitions, "partitions", partitions, "these `ranges`, even if the node sees no loss in them")
	return cmd
}

// recoverPartitions recovers the given partitions of one node or, if none are given, all that have diverged.
func (o *operator) recoverPartitions(cmd *cobra.Command, partitions entity.PartitionSet) error {
	const outcome = "%s has written %d partitions to Kafka, in %d records."
	if partitions.Empty() {
		return o.applyRemedy(cmd, remedy{
			operation: "recover",
			needs:     troubledBy("index_diverged"),
			what:      "has an index that does not match Kafka",
			warning: "write to this Kafka all that is on %s in the partitions that don't match it, and then load " +
				"those again, which makes feeds partial meanwhile unless another replica serves them",
			outcome: outcome,
		})
	}
	if o.node == "" {
		return usageError("--partitions needs --node; tideline status lists the nodes")
	}
	return o.applyRemedy(cmd, remedy{
		operation: "recover",
		values:    url.Values{"partitions": {partitions.String()}},
		needs:     isIndexer,
		what:      "is an indexer",
		warning:   "write to this Kafka all that is on %s in the partitions " + partitions.String(),
		outcome:   outcome,
	})
}

func (o *operator) discardCommand() *cobra.Command {
	discard := remedy{
		operation: "discard",
		needs:     troubledBy("index_diverged", "index_damaged"),
		what:      "has an index that is damaged or does not match Kafka",
		warning: "drop the partitions of %s that are damaged or don't match Kafka, and lose for good what only " +
			"they have, deletes included (tideline admin recover loses nothing, " +
			"and tideline export --node saves a copy)",
		outcome: "%[1]s has dropped %[2]d partitions, and serves them again once it has caught up.",
	}
	cmd := &cobra.Command{
		Use:     "discard",
		Short:   "Give up the partitions that don't match Kafka or are damaged, and load them again",
		Example: "  tideline admin discard --node indexer-1 --yes",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return o.applyRemedy(cmd, discard) },
	}
	o.addClientFlags(cmd)
	o.addNodeFlag(cmd)
	o.addYesFlag(cmd)
	return cmd
}

// A remedy is an operation for the index nodes that need it.
type remedy struct {
	operation string
	values    url.Values
	// needs picks the nodes, and what describes them.
	needs func(*membership.Node) bool
	what  string
	// warning is a format that takes the nodes' names.
	warning string
	// outcome is a format that takes one node's name, and its counts of partitions and of records.
	outcome string
}

func troubledBy(causes ...string) func(*membership.Node) bool {
	return func(n *membership.Node) bool {
		return slices.ContainsFunc(causes, func(cause string) bool { return n.Troubles[cause] != "" })
	}
}

// applyRemedy takes one node at a time, and stops at the first that fails.
func (o *operator) applyRemedy(cmd *cobra.Command, r remedy) error {
	nodes, err := o.nodes(cmd.Context(), r.what, r.needs)
	if err != nil {
		return err
	}
	names := namesOf(nodes)
	if err := o.confirm(r.warning, strings.Join(names, ", ")); err != nil {
		return err
	}
	for _, name := range names {
		done := struct {
			Node       string              `json:"node"`
			Partitions entity.PartitionSet `json:"partitions"`
			Records    int64               `json:"records"`
		}{Node: name}
		if err := o.operate(cmd.Context(), name, r.operation, r.values, &done); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if err := o.say(cmd, done, r.outcome, name, done.Partitions.Len(), done.Records); err != nil {
			return err
		}
	}
	return nil
}
