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
		c             client.Client
		asJSON, ready bool
	)
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show the cluster's nodes, ranges, replicas and lag",
		Long:    "Show the cluster's nodes, ranges, replicas and lag.\n\nThe exit status is 1 if some partition has no replica.",
		Example: "  tideline status --url http://broker-1:8720",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if ready {
				return c.Do(cmd.Context(), http.MethodGet, "/readyz", nil, nil)
			}
			var s admin.Status
			err := fetchAndPrint(cmd, &c, asJSON, http.MethodGet, "/v1/status", &s, func(table *tabwriter.Writer) { printStatus(table, &s) })
			if err == nil && !s.Unserved.Empty() {
				err = fmt.Errorf("no node serves the partitions %v", s.Unserved)
			}
			return err
		},
	}
	addClientFlags(cmd, &c, &asJSON)
	cmd.Flags().BoolVar(&ready, "ready", false, "only tell, by the exit status, whether that one node is ready")
	return cmd
}

func printStatus(table io.Writer, s *admin.Status) {
	fmt.Fprintln(table, "NODE\tADDRESS\tROLES\tSET\tSERVING\tLAG\tSTATE")
	for _, n := range s.Nodes {
		set := "-"
		serving := "-"
		lag := "-"
		if ix := n.Index; ix != nil {
			set = ix.ReplicaSet
			serving = cmp.Or(ix.Serving.String(), "-")
			lag = fmt.Sprint(ix.Lag)
		}
		cells := []string{n.Name, n.URL, strings.Join(n.Roles, ","), set, serving, lag, stateOf(&n)}
		for i := range cells {
			cells[i] = printable(cells[i])
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	fmt.Fprintf(table, "\nReplicas of a partition: at least %d, at most %d.\n", slices.Min(s.Replicas), slices.Max(s.Replicas))
	if s.InputLag != nil {
		fmt.Fprintf(table, "Input records waiting for a partitioner: %d.\n", *s.InputLag)
	} else {
		fmt.Fprintln(table, "Kafka did not answer.")
	}
	printFormatLevel(table, s.Nodes)
	printTroubles(table, s.Nodes)
}

// printFormatLevel prints nothing if no node tells the level, as none of the first release does.
func printFormatLevel(out io.Writer, nodes []membership.Node) {
	var level int
	var waitsFor []string
	for _, n := range nodes {
		switch {
		case n.Silent || n.Format == nil || n.Format.Level < level:
		case n.Format.Level > level:
			level = n.Format.Level
			waitsFor = slices.Clone(n.Format.WaitsFor)
		default:
			waitsFor = append(waitsFor, n.Format.WaitsFor...)
		}
	}
	slices.Sort(waitsFor)
	waitsFor = slices.Compact(waitsFor)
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

func stateOf(n *membership.Node) string {
	switch ix := n.Index; {
	case n.Silent:
		return "silent"
	case n.Leaving:
		return "leaving"
	case len(n.Troubles) > 0 && (ix == nil || ix.Stalled == ""):
		return "in trouble"
	case ix == nil:
		return "ok"
	case ix.Stalled != "":
		return ix.Stalled
	case !ix.Assigned.Without(ix.Serving).Empty():
		return "loading " + ix.Assigned.Without(ix.Serving).String()
	case !ix.Serving.Without(ix.Assigned).Empty():
		return "handing over " + ix.Serving.Without(ix.Assigned).String()
	case ix.Behind:
		return "behind"
	case ix.IngestOnly:
		return "ingest only"
	default:
		return "ok"
	}
}
