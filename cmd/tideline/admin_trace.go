package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

func (o *operator) traceCommand() *cobra.Command {
	var duration time.Duration
	cmd := o.command("trace VIEWER", "Follow one viewer's requests through every node", "trace member:1 --for 5m", cobra.ExactArgs(1), func(cmd *cobra.Command, args []string) error {
		watch := viewertrace.Watch{Name: rand.Text()[:10], Viewer: args[0], Until: time.Now().Add(duration)}
		ctx, cancel := context.WithDeadline(cmd.Context(), watch.Until)
		defer cancel()
		shown := make(map[string]int)
		_, err := o.newEvents(ctx, shown) // What the nodes have now is of earlier traces.
		document, _ := json.Marshal(watch)
		if err == nil {
			err = o.client.Do(ctx, http.MethodPut, "/v1/traces/"+watch.Name, document, nil)
		}
		if err != nil {
			return err
		}
		cmd.PrintErrln("Tracing. Ctrl-C stops.")
		err = o.follow(ctx, cmd, watch.Viewer, shown)
		parting, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		return errors.Join(err, o.client.Do(parting, http.MethodDelete, "/v1/traces/"+watch.Name, nil, nil))
	})
	cmd.Flags().DurationVar(&duration, "for", 10*time.Minute, "how long to trace")
	return cmd
}

type nodeEvent struct {
	Node string `json:"node"`
	viewertrace.Event
}

func (o *operator) follow(ctx context.Context, cmd *cobra.Command, viewer string, shown map[string]int) (err error) {
	for ticker := time.Tick(500 * time.Millisecond); err == nil; <-ticker {
		var events []nodeEvent
		events, err = o.newEvents(ctx, shown)
		if ctx.Err() != nil {
			return nil
		}
		for _, e := range events {
			if e.Viewer == viewer && err == nil {
				err = o.say(cmd, e, "%s %s %s: %s", e.Time.Format("15:04:05.000"), e.ID, e.Node, e.Message)
			}
		}
	}
	return err
}

// newEvents returns those after the ones that have been shown, by node.
func (o *operator) newEvents(ctx context.Context, shown map[string]int) (all []nodeEvent, _ error) {
	nodes, err := o.nodes(ctx, "is running", func(*membership.Node) bool { return true })
	for _, n := range nodes {
		var events []viewertrace.Event
		if o.client.Do(ctx, http.MethodPost, operationPath(n.Name, "trace", nil), nil, &events) != nil {
			continue // A node that is down is often what a trace is about.
		}
		key := n.Name + n.Started.String()
		for _, e := range events {
			if e.Number > shown[key] {
				all = append(all, nodeEvent{n.Name, e})
				shown[key] = e.Number
			}
		}
	}
	slices.SortStableFunc(all, func(a, b nodeEvent) int { return a.Time.Compare(b.Time) })
	return all, err
}
