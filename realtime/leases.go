package realtime

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
)

const (
	// probeEvery is how often an empty lease goes round, to show that delivery works.
	probeEvery = 5 * time.Second
	stuckAfter = 4 * probeEvery
	// leaseTopics keeps one lease well within a record.
	leaseTopics = 256
)

// keepLeases tells the dispatchers which topics have subscribers here. It alone
// writes them, so they reach Kafka in the order in which things happened.
func (f *Frontend) keepLeases(ctx context.Context) error {
	probe := time.Tick(probeEvery)
	renew := time.Tick(liveproto.RenewEvery)
	for probing := false; ctx.Err() == nil; {
		if err := f.writeLeases(ctx, probing); err != nil && ctx.Err() == nil {
			return err
		}
		probing = false
		select {
		case <-ctx.Done():
		case <-f.leasing:
		case <-probe:
			probing = true
		case <-renew:
			f.locked(f.renewAll)
		}
	}
	return nil
}

func (f *Frontend) renewAll() {
	for i := range f.partitions {
		f.partitions[i].renew = true
	}
	for _, c := range f.connections {
		if c.changes != nil {
			f.unsaved = append(f.unsaved, c)
		}
	}
}

// A round is what one write of leases does for a partition.
type round struct {
	added []*topic
	reset bool
}

func (f *Frontend) writeLeases(ctx context.Context, probing bool) error {
	batch := f.config.Events.NewBatch()
	rounds := make([]round, len(f.partitions))
	now := f.config.Now()
	var saves int64
	var before place
	f.locked(func() {
		saves = f.saveChanges(batch)
		before = f.now()
	})
	for i := range rounds {
		var leases []liveproto.Lease
		f.locked(func() { leases, rounds[i] = f.partitions[i].collect(probing) })
		for _, lease := range leases {
			lease.Frontend = f.name
			batch.AddTo(int32(i), keyed.Origin{}, lease.Append(nil))
		}
	}
	// Nothing else is written meanwhile, and to write the whole batch again leaves the same subscriptions.
	err := f.config.Kafka.Outlast(ctx, "subscriptions", "writing subscriptions", func() error {
		return f.config.Events.Write(ctx, batch)
	})
	if err != nil {
		return err
	}
	ends := make(map[int32]int64)
	for _, r := range batch.Records() {
		ends[r.Partition] = keyed.PositionOf(r.Offset + 1)
	}
	f.locked(func() {
		f.saved = saves
		for i, end := range ends {
			p := &f.partitions[i]
			for _, t := range rounds[i].added {
				t.liveAt = end
			}
			switch {
			case rounds[i].reset:
				f.skip(i, end)
				p.startAfresh(end)
			case end <= before.positions[i]:
				f.config.Log.Warn("Kafka has lost events that this frontend had, so its clients are told to reset",
					"partition", i)
				f.askReset(i)
			}
			if p.awaited.position == 0 {
				p.awaited = receipt{now, end}
			}
		}
		f.progress.Announce()
	})
	return nil
}

// askReset has a partition's topics listed again, and its events go on from there. It needs the lock.
func (f *Frontend) askReset(partition int32) {
	f.partitions[partition].renew = true
	f.partitions[partition].reset = true
	f.hurryLeases()
}

// startAfresh ends a reset. If Kafka has lost the tail of the
// partition, positions from before may lie beyond the new one.
func (p *partition) startAfresh(position int64) {
	p.reset = false
	p.awaited = receipt{}
	for _, t := range p.topics {
		t.liveAt = min(t.liveAt, position)
	}
}

// collect takes the partition's pending changes.
func (p *partition) collect(probing bool) (leases []liveproto.Lease, r round) {
	list := func(action liveproto.Action, topics []string) {
		for some := range slices.Chunk(topics, leaseTopics) {
			leases = append(leases, liveproto.Lease{Action: action, Topics: some})
		}
	}
	var added, removed []string
	for _, t := range p.emptied {
		if len(t.subscribers) == 0 && p.topics[t.name] == t {
			delete(p.topics, t.name)
			removed = append(removed, t.name)
		}
	}
	for _, t := range p.added {
		if len(t.subscribers) > 0 {
			added = append(added, t.name)
		}
	}
	if p.renew {
		leases = append(leases, liveproto.Lease{Action: liveproto.Begin})
		list(liveproto.Add, slices.Collect(maps.Keys(p.topics)))
		leases = append(leases, liveproto.Lease{Action: liveproto.End})
	} else {
		list(liveproto.Remove, removed)
		list(liveproto.Add, added)
	}
	if probing && len(leases) == 0 {
		leases = append(leases, liveproto.Lease{})
	}
	r = round{p.added, p.reset && p.renew}
	p.added = nil
	p.emptied = nil
	p.renew = false
	return leases, r
}
