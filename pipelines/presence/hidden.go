package presence

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// A choice to hide is acknowledged when it is in the first of three topics, and is kept in the last. An export must
// have every one that was acknowledged, even while the presence nodes lag or are down. So the list is read from Kafka,
// and not from those nodes: the changelog, and then what each stage before it has yet to commit.
//
// Choices move downstream meanwhile. The stages' offsets are therefore taken from the first topic to the last, so that
// a choice that has left one range is within the next. In the other order it could slip between them.

// boundsTimeout is how long Kafka may take to tell the ranges.
const boundsTimeout = 15 * time.Second

// RegisterExport adds the route that lists the members who hide their presence. It needs no presence node.
func RegisterExport(mux *api.Mux, cluster *kafka.Cluster, decoder *schemaregistry.Decoder) {
	mux.Handle("GET /v1/admin/hidden", hiddenList{cluster, decoder}.serve)
}

type hiddenList struct {
	cluster *kafka.Cluster
	decoder *schemaregistry.Decoder
}

// serve answers with JSON Lines that POST /v1/heartbeats takes.
func (l hiddenList) serve(w http.ResponseWriter, r *http.Request) error {
	chosen, err := l.read(r.Context())
	if err != nil {
		return api.NewProblem(http.StatusServiceUnavailable,
			"could not read from Kafka who hides their presence: %v", err)
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	out := json.NewEncoder(w)
	for _, member := range slices.Sorted(maps.Keys(chosen)) {
		if chosen[member].hidden && out.Encode(schemas.Heartbeat{Member: member, Hidden: new(true)}) != nil {
			break // The client has left.
		}
	}
	return nil
}

func (l hiddenList) read(ctx context.Context) (choices, error) {
	chosen := make(choices)
	stages := []struct {
		topic, group string
		visit        func(*kgo.Record) error
		from, to     kafka.Offsets
	}{
		{topic: kafka.Heartbeats, group: kafka.Heartbeats, visit: func(r *kgo.Record) error {
			return chosen.takeHeartbeat(ctx, l.decoder, r)
		}},
		{topic: kafka.HeartbeatsByMember, group: group, visit: chosen.takeSignals},
		{topic: kafka.Presence, visit: chosen.takeChange},
	}
	for i := range stages {
		s := &stages[i]
		var err error
		s.from, s.to, err = l.uncommitted(ctx, s.topic, s.group)
		if err != nil {
			return nil, err
		}
	}
	for _, s := range slices.Backward(stages) {
		topic := l.cluster.Name(s.topic)
		if err := l.cluster.Read(ctx, topic, s.from, s.to, s.visit); err != nil {
			return nil, fmt.Errorf("%s: %w", topic, err)
		}
	}
	return chosen, nil
}

// uncommitted returns the range of a topic that a group has yet to commit, or with no group all of it.
func (l hiddenList) uncommitted(ctx context.Context, topic, group string) (from, to kafka.Offsets, err error) {
	ctx, cancel := context.WithTimeout(ctx, boundsTimeout)
	defer cancel()
	var committed kafka.Offsets
	if group != "" {
		committed, err = l.cluster.Committed(ctx, l.cluster.Name(group), l.cluster.Name(topic))
		if err != nil && !errors.Is(err, kerr.GroupIDNotFound) { // No presence node may ever have run.
			return nil, nil, err
		}
	}
	from, to, err = l.cluster.Bounds(ctx, l.cluster.Name(topic))
	if err != nil {
		return nil, nil, err
	}
	for p, offset := range committed {
		if offset > from[p] && offset <= to[p] { // A commit beyond the end is of a log that Kafka has lost.
			from[p] = offset
		}
	}
	return from, to, nil
}

// choices has the latest of each member who has made one.
type choices map[string]*choice

func (cs choices) takeChange(r *kgo.Record) error {
	if r.Value == nil {
		delete(cs, string(r.Key))
		return nil
	}
	c, err := readChange(r)
	if err == nil && c.Chosen != 0 { // The presence nodes pass over the others too, and report them.
		cs[c.Member] = &choice{at: c.Chosen, sequence: c.Sequence, hidden: c.Hidden}
	}
	return nil
}

func (cs choices) takeSignals(r *kgo.Record) error {
	items, err := keyed.Items(r)
	if err != nil {
		return err
	}
	for _, item := range items {
		s, err := readSignal(item)
		if err != nil || s.action == beat {
			continue
		}
		if c := choiceOf(s, item); c.overturns(cs[s.member]) {
			cs[strings.Clone(s.member)] = new(c)
		}
	}
	return nil
}

// takeHeartbeat passes over what the shuffle will refuse.
func (cs choices) takeHeartbeat(ctx context.Context, decoder *schemaregistry.Decoder, r *kgo.Record) error {
	data, err := decoder.JSON(ctx, r.Value)
	if err != nil {
		return ctx.Err()
	}
	if h, err := validate.Heartbeat(data); err == nil && h.Hidden != nil {
		cs[h.Member] = &choice{hidden: *h.Hidden}
	}
	return nil
}
