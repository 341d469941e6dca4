package main

import (
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/schemas"
)

const (
	// deletesShown is how many activities are printed when --yes is missing.
	deletesShown = 20
	// deletesPerRequest stays well within the limit on the records of one request.
	deletesPerRequest = 10_000
)

func (o *operator) deleteCommand() *cobra.Command {
	var all bool
	cmd := &cobra.Command{
		Use:     "delete ACTOR [ID…]",
		Short:   "Delete an actor's chosen activities, or all of them, for good",
		Example: "  tideline admin delete member:1 p1 p2\n  tideline admin delete member:1 --all --yes",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ids := args[1:]
			if hasIDs := len(ids) > 0; hasIDs == all {
				return usageError("name the ids to delete, or pass --all")
			}
			return o.delete(cmd, args[0], ids)
		},
	}
	o.addClientFlags(cmd)
	o.addYesFlag(cmd)
	cmd.Flags().BoolVar(&all, "all", false, "all of the actor's activities")
	markOnlyAsFlag(cmd, "all")
	return cmd
}

// findActivities returns a delete for each of an actor's activities that has one of the ids, and the first few in full.
func (o *operator) findActivities(
	cmd *cobra.Command, actor string, ids []string,
) (deletes []schemas.Activity, sample []client.Item, err error) {
	// The actor is the viewer too, so that an index node of an earlier release also shows what is private.
	q := client.Query{
		Entities:   []string{actor},
		Viewer:     actor,
		Everything: true,
		Model:      "newest",
		Limit:      200,
		Filter:     "actor == viewer.id",
	}
	if len(ids) > 0 {
		q.Filter += " && id in viewer.ids"
		q.ViewerData = map[string]any{"ids": ids}
	}
	deletes, sample, err = o.listDeletes(cmd, q)
	refusal, ok := errors.AsType[*client.Error](err)
	lacksScope := ok && refusal.Status == http.StatusForbidden
	lacksRoute := ok && refusal.Status == http.StatusNotFound
	if !lacksScope && !lacksRoute {
		return deletes, sample, err
	}
	// A key without the scope admin can still read as the actor, and a broker of an earlier release has no other way.
	q.Everything = false
	deletes, sample, err = o.listDeletes(cmd, q)
	if err == nil && len(deletes) == 0 && lacksRoute {
		cmd.PrintErrln("Warning: this broker is of an earlier release, which finds nothing of a member who mutes",
			"or blocks themselves. Run this again once it is upgraded.")
	}
	return deletes, sample, err
}

func (o *operator) listDeletes(cmd *cobra.Command, q client.Query) ([]schemas.Activity, []client.Item, error) {
	var deletes []schemas.Activity
	var sample []client.Item
	for item, err := range o.client.Feed(cmd.Context(), q) {
		if err != nil {
			return nil, nil, err
		}
		deletes = append(deletes, schemas.Activity{Actor: item.Actor, ID: item.ID, Deleted: true})
		if len(sample) < deletesShown {
			sample = append(sample, item)
		}
	}
	return deletes, sample, nil
}

// delete deletes the actor's activities that have the ids, or with no ids all of them.
func (o *operator) delete(cmd *cobra.Command, actor string, ids []string) error {
	ctx := cmd.Context()
	deletes, sample, err := o.findActivities(cmd, actor, ids)
	if err != nil {
		return err
	}
	for _, id := range ids {
		if !slices.ContainsFunc(deletes, func(a schemas.Activity) bool { return a.ID == id }) {
			return fmt.Errorf("%s has no activity %q, so nothing was deleted", actor, id)
		}
	}
	if unconfirmed := o.confirm("delete %d activities of %s for good", len(deletes), actor); unconfirmed != nil {
		if err := printItems(cmd.OutOrStdout(), sample); err != nil {
			return err
		}
		return unconfirmed
	}
	for batch := range slices.Chunk(deletes, deletesPerRequest) {
		if _, err := o.client.PostActivities(ctx, batch...); err != nil {
			return err
		}
	}
	if err := o.client.Sync(ctx); err != nil {
		return err
	}
	return o.say(cmd, map[string]int{"deleted": len(deletes)}, "Deleted %d activities.", len(deletes))
}
