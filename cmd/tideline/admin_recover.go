package main

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

func (o *operator) recoverCommand() *cobra.Command {
	var partitions entity.PartitionSet
	run := func(cmd *cobra.Command, _ []string) error {
		r := remedy{
			operation: "recover",
			needs:     troubledBy("index_diverged"),
			what:      "has an index that does not match Kafka",
			warning: "write to this Kafka all that is on %s in the partitions that don't match it, and then load " +
				"those again, which makes feeds partial meanwhile unless another replica serves them",
			outcome: "%s has written %d partitions to Kafka, in %d records.",
		}
		if !partitions.Empty() {
			if o.node == "" {
				return usageError("--partitions needs --node; tideline status lists the nodes")
			}
			r.values = url.Values{"partitions": {partitions.String()}}
			r.needs = isIndexer
			r.what = "is an indexer"
			r.warning = "write to this Kafka all that is on %s in the partitions " + partitions.String()
		}
		return o.applyRemedy(cmd, r)
	}
	cmd := o.command("recover", "Write back to Kafka what it has lost and an index still has",
		"recover --node indexer-1 --yes", cobra.NoArgs, run, "node", "yes")
	cmd.Flags().TextVar(&partitions, "partitions", partitions, "these `ranges`, even if the node sees no loss in them")
	return cmd
}

func (o *operator) discardCommand() *cobra.Command {
	run := func(cmd *cobra.Command, _ []string) error {
		return o.applyRemedy(cmd, remedy{
			operation: "discard",
			needs:     troubledBy("index_diverged", "index_damaged"),
			what:      "has an index that is damaged or does not match Kafka",
			warning: "drop the partitions of %s that are damaged or don't match Kafka, and lose for good what only " +
				"they have, deletes included (tideline admin recover loses nothing, " +
				"and tideline export --node saves a copy)",
			outcome: "%[1]s has dropped %[2]d partitions, and serves them again once it has caught up.",
		})
	}
	return o.command("discard", "Give up the partitions that don't match Kafka or are damaged, and load them again",
		"discard --node indexer-1 --yes", cobra.NoArgs, run, "node", "yes")
}

// A remedy is an operation for the index nodes that need it.
type remedy struct {
	operation string
	values    url.Values
	// needs picks the nodes, and what describes them.
	needs func(*membership.Node) bool
	what  string
	// warning takes the nodes' names. outcome takes one name, and its counts of partitions and of records.
	warning, outcome string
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
	var names []string
	for _, n := range nodes {
		names = append(names, n.Name)
	}
	if err := o.confirm(r.warning, strings.Join(names, ", ")); err != nil {
		return err
	}
	for _, name := range names {
		done := struct {
			Node       string              `json:"node"`
			Partitions entity.PartitionSet `json:"partitions"`
			Records    int64               `json:"records"`
		}{Node: name}
		err := o.client.Do(cmd.Context(), http.MethodPost, operationPath(name, r.operation, r.values), nil, &done)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if err := o.say(cmd, done, r.outcome, name, done.Partitions.Len(), done.Records); err != nil {
			return err
		}
	}
	return nil
}
