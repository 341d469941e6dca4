package main

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/schemas"
)

func (o *operator) deleteCommand() *cobra.Command {
	var all bool
	cmd := o.command("delete ACTOR [ID…]", "Delete an actor's chosen activities, or all of them, for good", "delete member:1 p1 p2\n  tideline admin delete member:1 --all --yes",
		cobra.MinimumNArgs(1), func(cmd *cobra.Command, args []string) error {
			if all == (len(args) > 1) {
				return usageError("name the ids to delete, or pass --all")
			}
			return o.delete(cmd, args[0], args[1:])
		}, "yes")
	cmd.Flags().BoolVar(&all, "all", false, "all of the actor's activities")
	_ = cmd.Flags().SetAnnotation("all", onlyAsFlag, nil) // The flag exists.
	return cmd
}

// delete takes no ids for all.
func (o *operator) delete(cmd *cobra.Command, actor string, ids []string) error {
	ctx := cmd.Context()
	q := client.Query{Entities: []string{actor}, Viewer: actor, Model: "newest", Limit: 200, Filter: "actor == viewer.id"}
	if len(ids) > 0 {
		q.Filter, q.ViewerData = q.Filter+" && id in viewer.ids", map[string]any{"ids": ids}
	}
	var sample []client.Item
	var deletes []schemas.Activity
	for item, err := range o.client.Feed(ctx, q) {
		if err != nil {
			return err
		}
		if deletes = append(deletes, schemas.Activity{Actor: actor, ID: item.ID, Deleted: true}); len(sample) < 20 {
			sample = append(sample, item)
		}
	}
	for _, id := range ids {
		if !slices.ContainsFunc(deletes, func(a schemas.Activity) bool { return a.ID == id }) {
			return fmt.Errorf("%s has no activity %q, so nothing was deleted", actor, id)
		}
	}
	if err := o.confirm("delete %d activities of %s for good", len(deletes), actor); err != nil {
		return cmp.Or(printItems(cmd.OutOrStdout(), sample), err)
	}
	for batch := range slices.Chunk(deletes, 10_000) {
		if _, err := o.client.PostActivities(ctx, batch...); err != nil {
			return err
		}
	}
	if err := o.client.Sync(ctx); err != nil {
		return err
	}
	return o.say(cmd, map[string]int{"deleted": len(deletes)}, "Deleted %d activities.", len(deletes))
}
