package main

import (
	"fmt"
	"net/http"
	"net/url"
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
			if len(args) > 0 {
				path += "/" + url.PathEscape(args[0])
			}
			var answer struct {
				flow.Report
				Flows []flow.Report
			}
			return fetchAndPrint(cmd, &c, asJSON, http.MethodGet, path+"?window="+url.QueryEscape(window.String()), &answer, func(table *tabwriter.Writer) {
				fmt.Fprintln(table, "\tCOUNT\tMISSING\tORPHANS\tSKEWED\tP50 MS\tP90 MS\tP99 MS\tMAX MS")
				row := func(name string, f flow.Figures) {
					fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%d\t%.1f\t%.1f\t%.1f\t%.1f\n", printable(name), f.Count, f.Missing, f.Orphans, f.Skewed, f.P50MS, f.P90MS, f.P99MS, f.MaxMS)
				}
				for _, point := range answer.Series {
					row(point.Time.Format(time.RFC3339), point.Figures)
				}
				for _, group := range answer.Dimensions {
					row(fmt.Sprint(group.Values)[len("map"):], group.Figures)
				}
				if len(args) > 0 {
					answer.Flows = append(answer.Flows, answer.Report)
				}
				for _, flow := range answer.Flows {
					row(flow.Flow, flow.Figures)
				}
			})
		},
	}
	addClientFlags(cmd, &c, &asJSON)
	cmd.Flags().DurationVar(&window, "window", time.Hour, "how far back to look, up to 24h")
	return cmd
}
