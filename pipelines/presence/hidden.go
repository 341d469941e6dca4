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

// A choice to hide is acknowledged when it is in the first of three topics, and is stored for good in the last:
//
//	heartbeats ─ heartbeats.by-member ─ presence
//
// An export must have every choice that was acknowledged, even while the presence nodes lag or are down. So the list
// is read from Kafka, and not from those nodes. It is the changelog, with what each earlier stage has yet to commit.
//
// Choices move downstream meanwhile. The ranges are therefore taken from the first topic to the last, so that a choice
// that has left one range is within the next. In the other order it could slip between them. The ranges are then read
// from the last topic to the first, since a choice that is further upstream is the later one.

// boundsTimeout is how long Kafka may take to tell one range.
const boundsTimeout = 15 * time.Second

// RegisterExport adds the route that lists the members who hide their presence. It needs no presence node.
func RegisterExport(mux *api.Mux, cluster *kafka.Cluster, decoder *schemaregistry.Decoder) {
	list := hiddenList{cluster: cluster, decoder: decoder}
	mux.Handle("GET /v1/admin/hidden", list.serve)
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
		if !chosen[member].hidden {
			continue
		}
		if err := out.Encode(schemas.Heartbeat{Member: member, Hidden: new(true)}); err != nil {
			break // The client has left.
		}
	}
	return nil
}

// An exportStage is one of the three topics, with the range of it that an export reads.
type exportStage struct {
	// topic and group are without the prefix. The group is the one that reads the topic, if any does.
	topic, group string
	visit        func(*kgo.Record) error
	from, to     kafka.Offsets
}

func (l hiddenList) read(ctx context.Context) (choices, error) {
	chosen := make(choices)
	takeHeartbeat := func(record *kgo.Record) error { return chosen.takeHeartbeat(ctx, l.decoder, record) }
	stages := []*exportStage{
		{topic: kafka.Heartbeats, group: kafka.Heartbeats, visit: takeHeartbeat},
		{topic: kafka.HeartbeatsByMember, group: group, visit: chosen.takeSignals},
		{topic: kafka.Presence, visit: chosen.takeChange},
	}
	for _, stage := range stages {
		var err error
		stage.from, stage.to, err = l.uncommitted(ctx, stage.topic, stage.group)
		if err != nil {
			return nil, err
		}
	}
	for _, stage := range slices.Backward(stages) {
		topic := l.cluster.Name(stage.topic)
		if err := l.cluster.Read(ctx, topic, stage.from, stage.to, stage.visit); err != nil {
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

// choices has the latest choice of each member who has made one. It belongs to one export.
type choices map[string]*choice

func (cs choices) takeChange(record *kgo.Record) error {
	if record.Value == nil {
		delete(cs, string(record.Key))
		return nil
	}
	c, err := readChange(record)
	if err != nil {
		return nil // The presence nodes skip it too, and report it.
	}
	if c.Chosen != 0 {
		cs[c.Member] = &choice{at: c.Chosen, sequence: c.Sequence, hidden: c.Hidden}
	}
	return nil
}

func (cs choices) takeSignals(record *kgo.Record) error {
	items, err := keyed.Items(record)
	if errors.Is(err, keyed.ErrLaterFormat) {
		return err // It may hold a choice.
	}
	if err != nil {
		return nil // The presence nodes skip it too, and report it.
	}
	for _, item := range items {
		s, err := readSignal(item)
		if err != nil || s.action == heartbeat {
			continue
		}
		if c := choiceOf(s, item); c.overturns(cs[s.member]) {
			cs[strings.Clone(s.member)] = new(c)
		}
	}
	return nil
}

// takeHeartbeat skips what the shuffle will refuse.
func (cs choices) takeHeartbeat(ctx context.Context, decoder *schemaregistry.Decoder, record *kgo.Record) error {
	data, err := decoder.JSON(ctx, record.Value)
	if err != nil {
		return ctx.Err()
	}
	if parsed, err := validate.Heartbeat(data); err == nil && parsed.Hidden != nil {
		cs[parsed.Member] = &choice{hidden: *parsed.Hidden}
	}
	return nil
}
