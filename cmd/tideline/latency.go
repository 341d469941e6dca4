package main

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

func latencyCommand() *cobra.Command {
	var (
		c      client.Client
		asJSON bool
		window time.Duration
	)
	cmd := &cobra.Command{
		Use:     "latency [FLOW]",
		Short:   "Show the latency and loss of all flows, or of one by the minute",
		Example: "  tideline latency\n  tideline latency realtime --window 10m",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := "/v1/latency"
			ofOneFlow := len(args) > 0
			if ofOneFlow {
				path += "/" + url.PathEscape(args[0])
			}
			path += "?window=" + url.QueryEscape(window.String())
			// One route answers with a report, and the other with a list of them.
			var answer struct {
				flow.Report
				Flows []flow.Report
			}
			return fetchAndPrint(cmd, &c, asJSON, http.MethodGet, path, &answer, func(table *tabwriter.Writer) {
				fmt.Fprintln(table, "\tCOUNT\tMISSING\tORPHANS\tSKEWED\tP50 MS\tP90 MS\tP99 MS\tMAX MS")
				if ofOneFlow {
					printFlow(table, &answer.Report)
				}
				for _, report := range answer.Flows {
					printFigures(table, report.Flow, report.Figures)
				}
			})
		},
	}
	addClientFlags(cmd, &c, &asJSON)
	cmd.Flags().DurationVar(&window, "window", time.Hour, "how far back to look, up to 24h")
	return cmd
}

// printFlow prints a row for each minute, one for each group of dimensions, and then the total.
func printFlow(table io.Writer, report *flow.Report) {
	for _, point := range report.Series {
		printFigures(table, point.Time.Format(time.RFC3339), point.Figures)
	}
	for _, group := range report.Dimensions {
		printFigures(table, strings.TrimPrefix(fmt.Sprint(group.Values), "map"), group.Figures)
	}
	printFigures(table, report.Flow, report.Figures)
}

func printFigures(table io.Writer, name string, f flow.Figures) {
	fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%d\t%.1f\t%.1f\t%.1f\t%.1f\n",
		printable(name), f.Count, f.Missing, f.Orphans, f.Skewed, f.P50MS, f.P90MS, f.P99MS, f.MaxMS)
}
