package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

func feedCommand() *cobra.Command {
	var (
		c      client.Client
		query  client.Query
		asJSON bool
		all    bool
	)
	cmd := &cobra.Command{
		Use:   "feed VIEWER",
		Short: "Show a viewer's feed",
		Example: "  tideline feed member:1 --verbs post,share --limit 5\n" +
			"  tideline feed member:1 --model relevance --explain\n" +
			"  tideline feed member:1 --all --json | wc -l",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			query.Viewer = args[0]
			if all {
				query.Limit = 200
				return printFeed(cmd, &c, query, asJSON)
			}
			page, err := c.Page(cmd.Context(), query)
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), page)
			}
			return printPage(cmd, page)
		},
	}
	addClientFlags(cmd, &c, &asJSON)
	addQueryFlags(cmd.Flags(), &query)
	cmd.Flags().BoolVar(&all, "all", false, "page to the end; with --json, print one activity on each line")
	return cmd
}

func addQueryFlags(flags *pflag.FlagSet, q *client.Query) {
	flags.IntVar(&q.Limit, "limit", 20, "activities on the page, up to 200")
	flags.StringVar(&q.Cursor, "cursor", "", "where to go on from")
	flags.StringSliceVar(&q.Verbs, "verbs", nil, "only these verbs")
	flags.Func("since", "only from this `time` on, in RFC 3339 or Unix time", timeFlag(&q.Since))
	flags.Func("until", "only before this `time`", timeFlag(&q.Until))
	flags.StringVar(&q.Country, "country", "", "the viewer's country, such as DE")
	flags.Func("viewer-data", "what else filters and models know of the viewer, as a `JSON` object",
		jsonFlag(&q.ViewerData))
	flags.StringVar(&q.Filter, "filter", "", "only activities for which this CEL `expression` holds")
	flags.StringVar(&q.Model, "model", "", "`name` of the model to rank by, such as relevance")
	flags.Func("affinity", "the viewer's affinity for each entity, as a `JSON` object", jsonFlag(&q.Affinity))
	flags.BoolVar(&q.Explain, "explain", false, "show each feature's share of a score")
}

// jsonFlag returns the parser of a flag that takes JSON. It keeps every digit of a number.
func jsonFlag(into any) func(string) error {
	return func(s string) error {
		if !json.Valid([]byte(s)) {
			return json.Unmarshal([]byte(s), into) // This says what is wrong.
		}
		decoder := json.NewDecoder(strings.NewReader(s))
		decoder.UseNumber()
		return decoder.Decode(into)
	}
}

func timeFlag(t *time.Time) func(string) error {
	return func(s string) (err error) {
		*t, err = validate.ParseTime(s)
		return err
	}
}

func printPage(cmd *cobra.Command, page *client.Page) error {
	if err := printItems(cmd.OutOrStdout(), page.Items); err != nil {
		return err
	}
	for _, warning := range page.Warnings {
		printWarning(cmd, warning)
	}
	switch {
	case page.Partial:
		cursor := cmp.Or(page.Next, new(""))
		cmd.PrintErrln("\nThis page is partial: some index nodes did not answer. More: --cursor", *cursor)
	case page.Next != nil:
		cmd.PrintErrln("\nMore: --cursor", *page.Next)
	case len(page.Items) == 0 && len(page.Warnings) == 0:
		cmd.PrintErrln("The feed is empty: the viewer follows nobody who has a matching activity.")
	}
	return nil
}

func printWarning(cmd *cobra.Command, warning client.Warning) {
	cmd.PrintErrln("Warning:", printable(warning.Detail))
}

// printFeed prints all pages, and each of their warnings once.
func printFeed(cmd *cobra.Command, c *client.Client, q client.Query, asJSON bool) error {
	warned := make(map[client.Warning]bool)
	for page, err := range c.Pages(cmd.Context(), q) {
		if err != nil {
			return err
		}
		for _, warning := range page.Warnings {
			if !warned[warning] {
				warned[warning] = true
				printWarning(cmd, warning)
			}
		}
		if !asJSON {
			if err := printItems(cmd.OutOrStdout(), page.Items); err != nil {
				return err
			}
			continue
		}
		for _, item := range page.Items {
			if err := printJSON(cmd.OutOrStdout(), item); err != nil {
				return err
			}
		}
	}
	return nil
}

func printItems(out io.Writer, items []client.Item) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.DiscardEmptyColumns)
	for _, item := range items {
		fmt.Fprintf(table, "%s\v%s\v%s\v%s\v%s\v%s\n", score(item), item.Time.Format(time.RFC3339),
			printable(item.Actor), printable(item.Verb), printable(item.Object), printable(summary(item)))
	}
	return table.Flush()
}

func score(item client.Item) string {
	if item.Score == nil {
		return ""
	}
	text := strconv.FormatFloat(*item.Score, 'f', 3, 64)
	if item.Explain != nil {
		for _, feature := range item.Explain.Features {
			text += fmt.Sprintf(" %s %3.0f%%", printable(feature.Name), 100*feature.Share)
		}
	}
	return text
}

// summary is the start of an activity's text if it has one, and else of its attributes.
func summary(item client.Item) string {
	const width = 80
	var attrs struct{ Text string }
	if err := json.Unmarshal(item.Attrs, &attrs); err != nil || attrs.Text == "" {
		return shorten(string(item.Attrs), width)
	}
	return shorten(attrs.Text, width)
}
