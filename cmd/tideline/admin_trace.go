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

const (
	// tracePollEvery is how often the nodes are asked for their events.
	tracePollEvery = 500 * time.Millisecond
	// unwatchTimeout bounds the removal of the watch. If that fails, the watch still ends at its time.
	unwatchTimeout = 5 * time.Second
)

func (o *operator) traceCommand() *cobra.Command {
	var duration time.Duration
	cmd := &cobra.Command{
		Use:     "trace VIEWER",
		Short:   "Follow one viewer's requests through every node",
		Example: "  tideline admin trace member:1 --for 5m",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return o.trace(cmd, args[0], duration) },
	}
	o.addClientFlags(cmd)
	cmd.Flags().DurationVar(&duration, "for", 10*time.Minute, "how long to trace")
	return cmd
}

// trace publishes a watch on the viewer, prints its events until the time is up or a signal comes, and removes it.
func (o *operator) trace(cmd *cobra.Command, viewer string, duration time.Duration) error {
	watch := viewertrace.Watch{Name: rand.Text()[:10], Viewer: viewer, Until: time.Now().Add(duration)}
	path := "/v1/traces/" + watch.Name
	document, err := json.Marshal(watch)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithDeadline(cmd.Context(), watch.Until)
	defer cancel()

	// The events that the nodes have now are of earlier traces.
	seen := make(seenEvents)
	if _, err := o.newEvents(ctx, seen); err != nil {
		return err
	}
	if err := o.client.Do(ctx, http.MethodPut, path, document, nil); err != nil {
		return err
	}
	cmd.PrintErrln("Tracing. Ctrl-C stops.")
	printErr := o.printEvents(ctx, cmd, viewer, seen)

	unwatching, cancelUnwatching := context.WithTimeout(context.WithoutCancel(ctx), unwatchTimeout)
	defer cancelUnwatching()
	unwatchErr := o.client.Do(unwatching, http.MethodDelete, path, nil, nil)
	return errors.Join(printErr, unwatchErr)
}

type nodeEvent struct {
	Node string `json:"node"`
	viewertrace.Event
}

// seenEvents has the number of the last event that was read from each run of a node. A restart numbers them anew.
type seenEvents map[string]int

// printEvents prints the viewer's new events until the context ends.
func (o *operator) printEvents(ctx context.Context, cmd *cobra.Command, viewer string, seen seenEvents) error {
	ticker := time.NewTicker(tracePollEvery)
	defer ticker.Stop()
	for {
		events, err := o.newEvents(ctx, seen)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
		for _, event := range events {
			if event.Viewer != viewer {
				continue
			}
			clock := event.Time.Format("15:04:05.000")
			if err := o.say(cmd, event, "%s %s %s: %s", clock, event.ID, event.Node, event.Message); err != nil {
				return err
			}
		}
		<-ticker.C
	}
}

// newEvents returns the events of all nodes that have not been seen, oldest first, and marks them as seen.
func (o *operator) newEvents(ctx context.Context, seen seenEvents) ([]nodeEvent, error) {
	nodes, err := o.nodes(ctx, "is running", func(*membership.Node) bool { return true })
	if err != nil {
		return nil, err
	}
	var unseen []nodeEvent
	for _, node := range nodes {
		var events []viewertrace.Event
		if err := o.operate(ctx, node.Name, "trace", nil, &events); err != nil {
			continue // A node that is down is often what a trace is about.
		}
		run := node.Name + node.Started.String()
		for _, event := range events {
			if event.Number > seen[run] {
				unseen = append(unseen, nodeEvent{Node: node.Name, Event: event})
				seen[run] = event.Number
			}
		}
	}
	slices.SortStableFunc(unseen, func(a, b nodeEvent) int { return a.Time.Compare(b.Time) })
	return unseen, nil
}
