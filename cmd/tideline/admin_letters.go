package main

import (
	"fmt"
	"math"
	"net/http"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/internal/api/admin"
)

func (o *operator) deadLettersCommand() *cobra.Command {
	var limit, before int64
	cmd := o.command("deadletters", "List refused records, newest first", "deadletters --limit 5", cobra.NoArgs, func(cmd *cobra.Command, _ []string) error {
		if before == 0 {
			before = math.MaxInt64
		}
		var list admin.DeadLetters
		path := fmt.Sprintf("/v1/admin/deadletters?limit=%d&before=%d", limit, before)
		return fetchAndPrint(cmd, &o.client, o.asJSON, http.MethodGet, path, &list, func(table *tabwriter.Writer) {
			printLetters(table, list.Letters)
			fmt.Fprintf(table, "\n%d of %d.\n", len(list.Letters), list.Total)
		})
	})
	cmd.Flags().Int64Var(&limit, "limit", 20, "how many, up to 1000")
	cmd.Flags().Int64Var(&before, "before", 0, "only those before this `offset`")
	return cmd
}

func printLetters(table *tabwriter.Writer, letters []admin.DeadLetter) {
	fmt.Fprintln(table, "OFFSET\tTIME\tFROM\tREASON\tVALUE")
	for _, l := range letters {
		fmt.Fprintf(table, "%d\t%s\t%s/%d@%d\t%s\t%s\n", l.Offset, l.Time.Format(time.RFC3339), printable(l.Topic), l.Partition, l.Origin,
			printable(l.Reason), printable(shorten(l.Value, 60)))
	}
}

func (o *operator) replayCommand() *cobra.Command {
	return o.command("replay FIRST [LAST]", "Write the dead letters from one offset to another back to their topics", "replay 17 42 --yes",
		cobra.RangeArgs(1, 2), func(cmd *cobra.Command, args []string) error {
			first, errFirst := strconv.ParseUint(args[0], 10, 62)
			last, errLast := strconv.ParseUint(args[len(args)-1], 10, 62)
			if errFirst != nil || errLast != nil || last < first {
				return usageError("want one offset, or two that rise, as tideline admin deadletters shows them")
			}
			if unconfirmed := o.confirm("write the dead letters from %d to %d back to their topics", first, last); unconfirmed != nil {
				var list admin.DeadLetters
				path := fmt.Sprintf("/v1/admin/deadletters?limit=%d&before=%d", min(last-first+1, 20), last+1)
				if err := fetchAndPrint(cmd, &o.client, o.asJSON, http.MethodGet, path, &list, func(table *tabwriter.Writer) { printLetters(table, list.Letters) }); err != nil {
					return err
				}
				return unconfirmed
			}
			var outcome admin.Replay
			if err := o.client.Do(cmd.Context(), http.MethodPost, fmt.Sprintf("/v1/admin/deadletters/replay?first=%d&last=%d", first, last), nil, &outcome); err != nil {
				return err
			}
			return o.say(cmd, outcome, "Replayed %d, and skipped %d that were stored cut short.", outcome.Replayed, outcome.Skipped)
		}, "yes")
}
