package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

func statusCommand() *cobra.Command {
	var (
		c      client.Client
		asJSON bool
		ready  bool
	)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the cluster's nodes, ranges, replicas and lag",
		Long: "Show the cluster's nodes, ranges, replicas and lag.\n\n" +
			"The exit status is 1 if some partition has no replica.",
		Example: "  tideline status --url http://broker-1:8720",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if ready {
				return c.Do(cmd.Context(), http.MethodGet, "/readyz", nil, nil)
			}
			return showStatus(cmd, &c, asJSON)
		},
	}
	addClientFlags(cmd, &c, &asJSON)
	cmd.Flags().BoolVar(&ready, "ready", false, "only tell, by the exit status, whether that one node is ready")
	return cmd
}

func showStatus(cmd *cobra.Command, c *client.Client, asJSON bool) error {
	var status admin.Status
	fill := func(table *tabwriter.Writer) { printStatus(table, &status) }
	if err := fetchAndPrint(cmd, c, asJSON, http.MethodGet, "/v1/status", &status, fill); err != nil {
		return err
	}
	if !status.Unserved.Empty() {
		return fmt.Errorf("no node serves the partitions %v", status.Unserved)
	}
	return nil
}

func printStatus(table io.Writer, s *admin.Status) {
	fmt.Fprintln(table, "NODE\tADDRESS\tROLES\tSET\tSERVING\tLAG\tSTATE")
	for _, node := range s.Nodes {
		printNode(table, &node)
	}
	fmt.Fprintf(table, "\nReplicas of a partition: at least %d, at most %d.\n",
		slices.Min(s.Replicas), slices.Max(s.Replicas))
	if s.InputLag != nil {
		fmt.Fprintf(table, "Input records waiting for a partitioner: %d.\n", *s.InputLag)
	} else {
		fmt.Fprintln(table, "Kafka did not answer.")
	}
	printFormatLevel(table, s.Nodes)
	printTroubles(table, s.Nodes)
}

func printNode(table io.Writer, n *membership.Node) {
	columns := []string{n.Name, n.URL, strings.Join(n.Roles, ",")}
	if index := n.Index; index != nil {
		columns = append(columns, index.ReplicaSet, cmp.Or(index.Serving.String(), "-"), fmt.Sprint(index.Lag))
	} else {
		columns = append(columns, "-", "-", "-")
	}
	columns = append(columns, stateOf(n))
	for i, column := range columns {
		columns[i] = printable(column)
	}
	fmt.Fprintln(table, strings.Join(columns, "\t"))
}

// printFormatLevel prints nothing if no node tells the level, as none of the first release does.
func printFormatLevel(out io.Writer, nodes []membership.Node) {
	level, waitsFor := formatLevel(nodes)
	for i, name := range waitsFor {
		waitsFor[i] += " (" + whyItHoldsBack(name, nodes) + ")"
	}
	switch {
	case len(waitsFor) > 0:
		names := printable(strings.Join(waitsFor, ", "))
		fmt.Fprintf(out, "Format level: %d. Level %d waits for: %s.\n", level, level+1, names)
	case level > 0:
		fmt.Fprintf(out, "Format level: %d.\n", level)
	}
}

// formatLevel returns the highest level that a live node tells of, and the nodes that the next level waits for.
func formatLevel(nodes []membership.Node) (level int, waitsFor []string) {
	for _, node := range nodes {
		if node.Silent || node.Format == nil || node.Format.Level < level {
			continue
		}
		if node.Format.Level > level {
			level = node.Format.Level
			waitsFor = nil
		}
		waitsFor = append(waitsFor, node.Format.WaitsFor...)
	}
	slices.Sort(waitsFor)
	return level, slices.Compact(waitsFor)
}

// whyItHoldsBack says what keeps a node from allowing the next format level.
func whyItHoldsBack(name string, nodes []membership.Node) string {
	i := slices.IndexFunc(nodes, func(n membership.Node) bool { return n.Name == name })
	switch {
	case i < 0 || nodes[i].Silent:
		return "for up to --format-wait"
	case nodes[i].Format == nil:
		return "an earlier release"
	default:
		return "--max-format-level " + strconv.Itoa(nodes[i].Format.Max)
	}
}

func printTroubles(out io.Writer, nodes []membership.Node) {
	for _, n := range nodes {
		if n.Silent {
			continue
		}
		for _, cause := range slices.Sorted(maps.Keys(n.Troubles)) {
			fmt.Fprintln(out, printable(n.Name+": "+n.Troubles[cause]))
		}
	}
}

// stateOf names what an operator most needs to know of a node.
func stateOf(n *membership.Node) string {
	switch {
	case n.Silent:
		return "silent"
	case n.Leaving:
		return "leaving"
	case n.Index != nil && n.Index.Stalled != "":
		return n.Index.Stalled
	case len(n.Troubles) > 0:
		return "in trouble"
	case n.Index != nil:
		return stateOfIndex(n.Index)
	default:
		return "ok"
	}
}

func stateOfIndex(index *membership.Index) string {
	loading := index.Assigned.Without(index.Serving)
	handingOver := index.Serving.Without(index.Assigned)
	switch {
	case !loading.Empty():
		return "loading " + loading.String()
	case !handingOver.Empty():
		return "handing over " + handingOver.String()
	case index.Behind:
		return "behind"
	case index.IngestOnly:
		return "ingest only"
	default:
		return "ok"
	}
}
