package indexer

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/change"
	"github.com/tideline-feed/tideline/internal/entity"
)

// maxFollowUps bounds one round of settling.
const maxFollowUps = 1 << 16

// A tender writes to the timelines topic what the index asks for: the follow-ups
// in its outboxes, and the order to expire old activities. It never writes to
// the store, which learns of both from the log, as every other replica does.
type tender struct {
	*Node
	producer *kgo.Client
	// sent is, by partition, how far the follow-ups have been written.
	sent [entity.Partitions]index.OutboxCursor
}

func (n *Node) tend(ctx context.Context) error {
	producer, err := n.config.Kafka.Producer("indexer",
		kgo.DefaultProduceTopic(n.topic), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	if err != nil {
		return err
	}
	defer producer.Close()
	t := &tender{Node: n, producer: producer}

	for nextSweep := n.config.Now(); err == nil; {
		moved := n.progress.Changed()
		if now := n.config.Now(); n.config.Retention > 0 && n.Ready() == nil && !now.Before(nextSweep) {
			nextSweep = now.Add(min(max(n.config.Retention/10, time.Second), time.Hour))
			err = t.sweep(ctx)
		}
		if err == nil {
			err = t.settle(ctx)
		}
		select {
		case <-moved:
		case <-ctx.Done():
			return nil
		}
	}
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("write to %s: %w", n.topic, err)
}

// settle writes in three steps, each after Kafka has the one before. A version
// must not be retired while it is the only evidence of a change that is owed.
func (t *tender) settle(ctx context.Context) error {
	var changes, tombstones, markers []*kgo.Record
	// Most of what a node finds while it catches up is settled further down the log.
	for p := range t.holding().following.All() {
		room := maxFollowUps - len(changes) - len(tombstones)
		if room <= 0 || !t.index.Owes(p, math.MaxInt64) {
			continue
		}
		owed, err := t.index.Owed(p, t.sent[p], room)
		if err != nil {
			return err
		}
		t.sent[p] = owed.Next
		for _, f := range owed.FollowUps {
			if r := (&kgo.Record{Partition: f.Partition, Key: f.Key, Value: f.Value}); f.Value != nil {
				changes = append(changes, r)
			} else {
				tombstones = append(tombstones, r)
			}
		}
		if owed.Settles > 0 {
			markers = append(markers, marker(p, change.Settled, owed.Settles))
		}
	}
	for _, step := range [][]*kgo.Record{changes, tombstones, markers} {
		if err := t.producer.ProduceSync(ctx, step...).FirstErr(); err != nil {
			return err
		}
	}
	t.metrics.followUps.Add(float64(len(changes) + len(tombstones)))
	return nil
}

func (t *tender) sweep(ctx context.Context) error {
	var orders []*kgo.Record
	cutoff := t.cutoff()
	for p := range t.holding().following.All() {
		due, err := t.index.HoldsOlder(p, cutoff)
		if err != nil {
			return err
		}
		if due {
			orders = append(orders, marker(p, change.Expired, cutoff))
		}
	}
	return t.producer.ProduceSync(ctx, orders...).FirstErr()
}

// marker returns a change to a whole partition. It has no version, so each
// replaces the one before it when Kafka compacts.
func marker(partition int32, kind change.Kind, before int64) *kgo.Record {
	c := change.Change{Kind: kind, Before: before}
	return &kgo.Record{Partition: partition, Key: c.AppendKey(nil), Value: c.AppendValue(nil)}
}
