package main

import (
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/internal/api/admin"
)

// deadLettersShown is how many a list shows unless it is told otherwise.
const deadLettersShown = 20

func (o *operator) deadLettersCommand() *cobra.Command {
	var limit, before int64
	cmd := &cobra.Command{
		Use:     "deadletters",
		Short:   "List refused records, newest first",
		Example: "  tideline admin deadletters --limit 5",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return o.listDeadLetters(cmd, limit, before) },
	}
	o.addClientFlags(cmd)
	cmd.Flags().Int64Var(&limit, "limit", deadLettersShown, "how many, up to 1000")
	cmd.Flags().Int64Var(&before, "before", 0, "only those before this `offset`")
	return cmd
}

func (o *operator) listDeadLetters(cmd *cobra.Command, limit, before int64) error {
	if before == 0 {
		before = math.MaxInt64
	}
	var list admin.DeadLetters
	fill := func(table *tabwriter.Writer) {
		printDeadLetters(table, list.Items)
		fmt.Fprintf(table, "\n%d of %d.\n", len(list.Items), list.Total)
	}
	return fetchAndPrint(cmd, &o.client, o.asJSON, http.MethodGet, deadLettersPath(limit, before), &list, fill)
}

func deadLettersPath(limit, before int64) string {
	return fmt.Sprintf("/v1/admin/deadletters?limit=%d&before=%d", limit, before)
}

func printDeadLetters(table io.Writer, deadLetters []admin.DeadLetter) {
	fmt.Fprintln(table, "OFFSET\tTIME\tFROM\tREASON\tVALUE")
	for _, d := range deadLetters {
		from := fmt.Sprintf("%s/%d@%d", printable(d.Topic), d.Partition, d.OriginOffset)
		value := printable(shorten(d.Value, 60))
		when := d.Time.Format(time.RFC3339)
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\n", d.Offset, when, from, printable(d.Reason), value)
	}
}

func (o *operator) replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "replay FIRST [LAST]",
		Short:   "Write the dead letters from one offset to another back to their topics",
		Example: "  tideline admin replay 17 42 --yes",
		Args:    cobra.RangeArgs(1, 2),
		RunE:    o.replay,
	}
	o.addClientFlags(cmd)
	o.addYesFlag(cmd)
	return cmd
}

func (o *operator) replay(cmd *cobra.Command, args []string) error {
	first, firstIsValid := parseOffset(args[0])
	last, lastIsValid := parseOffset(args[len(args)-1])
	if !firstIsValid || !lastIsValid || last < first {
		return usageError("want one offset, or two that rise, as tideline admin deadletters shows them")
	}
	unconfirmed := o.confirm("write the dead letters from %d to %d back to their topics", first, last)
	if unconfirmed != nil {
		if err := o.previewReplay(cmd, first, last); err != nil {
			return err
		}
		return unconfirmed
	}
	var counts admin.Replay
	path := fmt.Sprintf("/v1/admin/deadletters/replay?first=%d&last=%d", first, last)
	if err := o.client.Do(cmd.Context(), http.MethodPost, path, nil, &counts); err != nil {
		return err
	}
	const sentence = "Replayed %d, and skipped %d that were stored cut short."
	return o.say(cmd, counts, sentence, counts.Replayed, counts.Skipped)
}

// parseOffset takes 62 bits, so that the offset after it can't overflow.
func parseOffset(text string) (offset int64, ok bool) {
	n, err := strconv.ParseUint(text, 10, 62)
	return int64(n), err == nil
}

// previewReplay lists the newest of the dead letters that would be replayed.
func (o *operator) previewReplay(cmd *cobra.Command, first, last int64) error {
	var list admin.DeadLetters
	fill := func(table *tabwriter.Writer) { printDeadLetters(table, list.Items) }
	path := deadLettersPath(min(last-first+1, deadLettersShown), last+1)
	return fetchAndPrint(cmd, &o.client, o.asJSON, http.MethodGet, path, &list, fill)
}
