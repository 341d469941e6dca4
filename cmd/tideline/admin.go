package main

import (
	"context"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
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
		Use:   "admin",
		Short: "Inspect and repair a cluster",
		Long: "Inspect and repair a cluster.\n\n" +
			"A command that destroys something only shows what it would do, and exits with 2, unless it has --yes.",
		Example: "  tideline admin timeline member:1\n  tideline admin pause --node indexer-1",
	}
	cmd.AddCommand(o.timelineCommand(), o.deleteCommand(), o.traceCommand())
	cmd.AddCommand(o.backupCommand(), o.backupsCommand(), o.verifyCommand(), o.restoreCommand())
	cmd.AddCommand(o.recoverCommand(), o.discardCommand())
	cmd.AddCommand(o.deadLettersCommand(), o.replayCommand())
	for _, operation := range indexOperations {
		cmd.AddCommand(o.indexCommand(operation))
	}
	return cmd
}

func (o *operator) addClientFlags(cmd *cobra.Command) { addClientFlags(cmd, &o.client, &o.asJSON) }

// addNodeFlag adds --node, which [operator.nodes] obeys.
func (o *operator) addNodeFlag(cmd *cobra.Command) {
	cmd.Flags().StringVar(&o.node, "node", "", "only the node of this `name`")
}

// addYesFlag adds --yes, which [operator.confirm] obeys.
func (o *operator) addYesFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.yes, "yes", false, "do it, and don't only show it")
	markOnlyAsFlag(cmd, "yes")
}

// confirm returns nil if the command has --yes, and else an error that says what it would do.
func (o *operator) confirm(format string, args ...any) error {
	if o.yes {
		return nil
	}
	return usageError("this would %s; add --yes to do it", fmt.Sprintf(format, args...))
}

// nodes returns the live nodes that fit and that --node allows. It is an error if there are none. In that error, what
// describes a node that fits, as in "is an indexer".
func (o *operator) nodes(
	ctx context.Context, what string, fits func(*membership.Node) bool,
) ([]membership.Node, error) {
	var status admin.Status
	if err := o.client.Do(ctx, http.MethodGet, "/v1/status", nil, &status); err != nil {
		return nil, err
	}
	var chosen []membership.Node
	for _, node := range status.Nodes {
		allowed := o.node == "" || node.Name == o.node
		if allowed && !node.Silent && fits(&node) {
			chosen = append(chosen, node)
		}
	}
	if len(chosen) > 0 {
		return chosen, nil
	}
	if o.node != "" {
		what += " and is called " + o.node
	}
	return nil, fmt.Errorf("no live node %s; see tideline status", what)
}

func isIndexer(n *membership.Node) bool { return n.Index != nil }

func namesOf(nodes []membership.Node) []string {
	names := make([]string, len(nodes))
	for i, node := range nodes {
		names[i] = node.Name
	}
	return names
}

func operationPath(node, operation string, values url.Values) string {
	return "/v1/admin/nodes/" + url.PathEscape(node) + "/" + operation + "?" + values.Encode()
}

// operate has one node do an operation, and decodes its answer unless answer is nil.
func (o *operator) operate(ctx context.Context, node, operation string, values url.Values, answer any) error {
	return o.client.Do(ctx, http.MethodPost, operationPath(node, operation, values), nil, answer)
}

// say prints the outcome as JSON under --json, and else the sentence.
func (o *operator) say(cmd *cobra.Command, outcome any, format string, args ...any) error {
	if o.asJSON {
		return printJSON(cmd.OutOrStdout(), outcome)
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), printable(fmt.Sprintf(format, args...)))
	return err
}
