package processor

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/keyed"
)

// A task runs one partition's processor, and makes a new one whenever it can't vouch for the last.
type task[P Processor] struct {
	*Runner[P]
	partition int32
	cancel    func()
	running   sync.WaitGroup
	ready     atomic.Bool
	keep      atomic.Int64

	mu        sync.Mutex
	processor P

	moment   Moment
	awaited  *sounding // The oldest that the partition has yet to reach.
	trimmed  int64
	lastTrim time.Time
}

var (
	errDisplaced = errors.New("another node has written to the changelog")
	errFrozen    = errors.New("the process was held up for long enough to have lost the partition")
)

func startTask[P Processor](ctx context.Context, r *Runner[P], partition int32) *task[P] {
	t := &task[P]{Runner: r, partition: partition}
	ctx, t.cancel = context.WithCancel(ctx)
	t.running.Go(func() {
		for ctx.Err() == nil {
			err := t.live(ctx)
			t.setReady(false)
			if ctx.Err() == nil {
				t.Log.Warn("restoring a partition again", "group", t.Group, "partition", partition, "reason", err)
			}
			select { // If the partition has moved, we hear of it by then.
			case <-ctx.Done():
			case <-time.After(2 * time.Second):
			}
		}
	})
	return t
}

func (t *task[P]) setReady(ready bool) {
	if t.ready.Swap(ready) != ready {
		t.Roster.Refresh()
	}
}

// live restores a processor, and steps it until something goes wrong.
func (t *task[P]) live(ctx context.Context) error {
	topic := t.Kafka.Name(t.Input)
	starts, ends, err := t.Kafka.Bounds(ctx, topic)
	committed, errCommitted := t.Kafka.Committed(ctx, t.Kafka.Name(t.Group), topic)
	if err := cmp.Or(err, errCommitted); err != nil {
		return err
	}
	start := Start{Partition: t.partition, From: min(max(committed[t.partition], starts[t.partition]), ends[t.partition]), End: ends[t.partition]}
	t.mu.Lock()
	t.processor, t.moment, t.awaited = t.New(start), Moment{Offset: start.From}, nil
	t.mu.Unlock()
	t.keep.Store(start.From)
	if err := t.restore(ctx); err != nil {
		return err
	}
	consumer, err := t.Kafka.Consumer(t.Group, kgo.FetchMaxWait(5*time.Second), kgo.ConsumeResetOffset(kgo.NoResetOffset()),
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topic: {t.partition: kgo.NewOffset().At(start.From)}}))
	if err != nil {
		return err
	}
	defer consumer.Close()
	for wait := time.Duration(0); err == nil; {
		if !t.ready.Load() {
			t.moment.Disrupted = t.Now()
		}
		var out Output
		if out, err = t.step(ctx, consumer, wait); err == nil {
			t.setReady(t.moment.Offset >= start.End)
			err = t.write(ctx, out)
		}
		if wait = t.Tick; len(out.Changes) > 0 {
			wait = 0 // There may be more where those came from.
		}
	}
	return err
}

func (t *task[P]) restore(ctx context.Context) error {
	if t.Changelog == "" {
		return nil
	}
	topic, p := t.Kafka.Name(t.Changelog), t.partition
	starts, ends, err := t.Kafka.Bounds(ctx, topic)
	if t.moment.ChangelogEnd = ends[p]; err != nil {
		return err
	}
	now := t.Now()
	return t.Kafka.Read(ctx, topic, kafka.Offsets{p: starts[p]}, ends, func(r *kgo.Record) error {
		t.processor.Restore(r, now)
		return nil
	})
}

func (t *task[P]) step(ctx context.Context, consumer *kgo.Client, wait time.Duration) (Output, error) {
	before := t.Now()
	brief, cancel := context.WithTimeout(ctx, max(wait, time.Millisecond))
	fetches := consumer.PollFetches(brief)
	cancel()
	now := t.Now()
	if err := fetches.Err(); err != nil && !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
		return Output{}, cmp.Or(ctx.Err(), err)
	} else if t.Changelog != "" && now.Sub(before) > wait+kafka.SessionTimeout/2 {
		return Output{}, errFrozen
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for r := range fetches.RecordsAll() {
		for item := range keyed.Items(r) {
			t.processor.Step(item, now)
		}
		t.moment.Offset = r.Offset + 1
	}
	t.moment.Now = now
	for _, s := range []*sounding{t.awaited, t.sounder.latest.Load()} {
		if s != nil && t.moment.Offset >= s.ends[t.partition] {
			if t.awaited, t.moment.Horizon = nil, s.at; s.disrupted.After(t.moment.Disrupted) {
				t.moment.Disrupted = s.disrupted
			}
		} else if t.awaited == nil {
			t.awaited = s
		}
	}
	return t.processor.Settle(t.moment), nil
}

// trimEvery is how often the start of a changelog is deleted.
const trimEvery = 10 * time.Second

func (t *task[P]) write(ctx context.Context, out Output) error {
	changelog := t.Kafka.Name(t.Changelog)
	for _, r := range out.Changes {
		r.Topic, r.Partition = changelog, t.partition
	}
	if err := t.producer.ProduceSync(ctx, out.Changes...).FirstErr(); err != nil {
		return err
	}
	if n := len(out.Changes); n > 0 {
		if t.moment.ChangelogEnd += int64(n); out.Changes[n-1].Offset != t.moment.ChangelogEnd-1 {
			return errDisplaced
		}
	}
	if err := t.producer.ProduceSync(ctx, out.Then...).FirstErr(); err != nil {
		return err
	}
	t.keep.Store(max(t.keep.Load(), out.Keep))
	if out.Trim > t.trimmed && t.moment.Now.Sub(t.lastTrim) >= trimEvery {
		if t.trimmed, t.lastTrim = out.Trim, t.moment.Now; t.Kafka.Trim(ctx, changelog, t.partition, out.Trim) != nil {
			t.Log.Warn("could not delete the start of a changelog, so it grows", "topic", changelog, "partition", t.partition)
		}
	}
	return nil
}
