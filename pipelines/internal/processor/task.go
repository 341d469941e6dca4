package processor

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// A task runs one partition's processor, and makes a new one whenever it can't vouch for the last.
type task[P Processor] struct {
	*Runner[P]
	partition int32
	cancel    func()
	running   sync.WaitGroup
	ready     atomic.Bool
	// stepped is set once the runner has this task's progress, and not that of an earlier one.
	stepped atomic.Bool

	mu        sync.Mutex
	processor P

	// read is the furthest that any of the partition's processors is known to have read.
	read     kafka.Bookmark
	moment   Moment
	awaited  *sounding // The oldest that the partition has yet to reach.
	trimmed  int64
	lastTrim time.Time
	// warned is when the task last logged something that it could not read.
	warned time.Time
}

var (
	errDisplaced = errors.New("another node has written to the changelog")
	errFrozen    = errors.New("the process was held up for long enough to have lost the partition")
)

func startTask[P Processor](ctx context.Context, r *Runner[P], partition int32) *task[P] {
	t := &task[P]{Runner: r, partition: partition}
	ctx, t.cancel = context.WithCancel(ctx)
	t.running.Go(func() {
		defer t.setTrouble(partition, nil)
		for ctx.Err() == nil {
			err := t.live(ctx)
			t.setReady(false)
			if ctx.Err() == nil {
				t.recover(ctx, err)
			}
		}
	})
	return t
}

// retryAfter is the pause before a processor is made anew. If the partition has moved, we hear of it by then.
const retryAfter = 2 * time.Second

// recover says why a processor has ended, and returns when it is time to make another.
func (t *task[P]) recover(ctx context.Context, err error) {
	t.Log.Warn("restoring a partition again", "group", t.Group, "partition", t.partition, "reason", err)
	// The next processor deals with these by itself.
	loss, lost := errors.AsType[*kafka.Loss](err)
	reused := lost && loss.Reused
	if !reused && !errors.Is(err, errDisplaced) && !errors.Is(err, errFrozen) {
		t.setTrouble(t.partition, err)
	}
	refused, waiting := errors.AsType[*refusal](err)
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryAfter):
		}
		if !waiting || refused.isGone(ctx, t.Kafka) {
			return
		}
		t.setTrouble(t.partition, err)
	}
}

func (t *task[P]) setReady(ready bool) {
	if t.ready.Swap(ready) == ready {
		return
	}
	if ready {
		t.setTrouble(t.partition, nil)
	}
	t.Roster.Refresh()
}

// live restores a processor, and steps it until something goes wrong.
func (t *task[P]) live(ctx context.Context) error {
	start, err := t.findStart(ctx)
	if err != nil {
		return err
	}
	t.mu.Lock()
	t.processor = t.New(start)
	t.moment = Moment{Offset: start.From}
	t.awaited = nil
	t.mu.Unlock()
	t.trimmed = 0
	if err := t.restore(ctx); err != nil {
		return err
	}
	from := t.read
	if from.Next != start.From {
		from = kafka.BookmarkAt(start.From)
	}
	follower, err := t.Kafka.Follow(t.Group, t.Kafka.Name(t.Input), t.partition, from)
	if err != nil {
		return err
	}
	defer follower.Close()
	progress := kafka.Resumption{From: start.From, Read: t.read}
	for wait := time.Duration(0); ; {
		if !t.ready.Load() {
			t.moment.Disrupted = t.Now()
		}
		out, err := t.step(ctx, follower, wait)
		if err != nil {
			return err
		}
		t.setReady(t.moment.Offset >= start.End)
		if err := t.write(ctx, out); err != nil {
			return err
		}
		progress.From = max(progress.From, out.Keep)
		// While a processor reads some records again, the bookmark stays where an earlier one left it.
		if mark := follower.Bookmark(); mark.Next >= progress.Read.Next && !mark.Time().IsZero() {
			progress.Read = mark
		}
		t.setProgress(t.partition, progress)
		t.stepped.Store(true)
		wait = t.Tick
		if len(out.Changes) > 0 {
			wait = 0 // There may be more where those came from.
		}
	}
}

// findStart returns where a new processor starts: at the commit, unless that no longer fits the input.
func (t *task[P]) findStart(ctx context.Context) (Start, error) {
	topic := t.Kafka.Name(t.Input)
	committed, err := t.Kafka.Resumption(ctx, t.Kafka.Name(t.Group), topic, t.partition)
	if err != nil {
		return Start{}, err
	}
	// Kafka drops the commits of a topic that is deleted, and may lose others along with the tail of a log.
	t.read = committed.Read
	if own := t.progressOf(t.partition).Read; own.Time().After(t.read.Time()) {
		t.read = own
	}
	loss, errCheck := t.Kafka.Check(ctx, topic, t.partition, t.read)
	starts, ends, err := t.Kafka.Bounds(ctx, topic)
	if err := cmp.Or(errCheck, err); err != nil {
		return Start{}, err
	}
	start := Start{Partition: t.partition, From: committed.From, End: ends[t.partition]}
	if loss != nil {
		// A bare offset is where a processor would start to read again, and says nothing of how far the last one got.
		if loss.Reused || !t.read.Time().IsZero() {
			t.Kafka.ReportLoss(t.Group, loss)
		}
		if loss.Reused {
			start.Reused = loss.To
			start.From = min(start.From, loss.Near)
		}
	}
	start.From = min(max(start.From, starts[t.partition]), start.End)
	if loss != nil {
		t.read = kafka.BookmarkAt(start.From)
	}
	return start, nil
}

func (t *task[P]) restore(ctx context.Context) error {
	if t.Changelog == "" {
		return nil
	}
	topic := t.Kafka.Name(t.Changelog)
	p := t.partition
	starts, ends, err := t.Kafka.Bounds(ctx, topic)
	t.moment.ChangelogEnd = ends[p]
	if err != nil {
		return err
	}
	now := t.Now()
	return t.Kafka.Read(ctx, topic, kafka.Offsets{p: starts[p]}, ends, func(r *kgo.Record) error {
		return t.passOver(r, t.processor.Restore(r, now))
	})
}

func (t *task[P]) step(ctx context.Context, follower *kafka.Follower, wait time.Duration) (Output, error) {
	before := t.Now()
	records, err := follower.Poll(ctx, wait)
	now := t.Now()
	if err != nil {
		return Output{}, err
	}
	if t.Changelog != "" && now.Sub(before) > wait+kafka.SessionTimeout/2 {
		return Output{}, errFrozen
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range records {
		if err := t.stepRecord(r, now); err != nil {
			return Output{}, err
		}
		t.moment.Offset = r.Offset + 1
	}
	t.moment.Now = now
	for _, s := range []*sounding{t.awaited, t.sounder.latest.Load()} {
		if s != nil && t.moment.Offset >= s.ends[t.partition] {
			t.awaited = nil
			t.moment.Horizon = s.at
			if s.disrupted.After(t.moment.Disrupted) {
				t.moment.Disrupted = s.disrupted
			}
		} else if t.awaited == nil {
			t.awaited = s
		}
	}
	return t.processor.Settle(t.moment), nil
}

func (t *task[P]) stepRecord(r *kgo.Record, now time.Time) error {
	if kafka.IsMarker(r) {
		return nil
	}
	items, err := keyed.Items(r)
	if err != nil {
		return t.passOver(r, err)
	}
	for _, item := range items {
		if err := t.passOver(r, t.processor.Step(item, now)); err != nil {
			return err
		}
	}
	return nil
}

// trimEvery is how often the start of a changelog is deleted.
const trimEvery = 10 * time.Second

func (t *task[P]) write(ctx context.Context, out Output) error {
	changelog := t.Kafka.Name(t.Changelog)
	for _, r := range out.Changes {
		r.Topic = changelog
		r.Partition = t.partition
	}
	if err := t.produce(ctx, out.Changes); err != nil {
		return err
	}
	if n := len(out.Changes); n > 0 {
		t.moment.ChangelogEnd += int64(n)
		end := out.Changes[n-1].Offset + 1
		if end < t.moment.ChangelogEnd {
			loss := &kafka.Loss{
				Topic:     changelog,
				Partition: t.partition,
				From:      end,
				To:        t.moment.ChangelogEnd,
				Reused:    true,
			}
			t.Kafka.ReportLoss(t.Group, loss)
			return loss
		}
		if end != t.moment.ChangelogEnd {
			return errDisplaced
		}
	}
	if err := t.produce(ctx, out.Then); err != nil {
		return err
	}
	if out.Trim > t.trimmed && t.moment.Now.Sub(t.lastTrim) >= trimEvery {
		t.trimmed = out.Trim
		t.lastTrim = t.moment.Now
		if t.Kafka.Trim(ctx, changelog, t.partition, out.Trim) != nil {
			t.Log.Warn("could not delete the start of a changelog, so it grows", "topic", changelog, "partition", t.partition)
		}
	}
	return nil
}

// produce returns once Kafka has the records. The processor goes on answering from what it has meanwhile.
func (t *task[P]) produce(ctx context.Context, records []*kgo.Record) error {
	if len(records) == 0 {
		return nil
	}
	return t.Kafka.Outlast(ctx, kafka.Cause("writes", t.Group), "writing to "+records[0].Topic, func() error {
		results := t.producer.ProduceSync(ctx, records...)
		failed := make(map[*kgo.Record]bool)
		for _, result := range results {
			if result.Err != nil {
				failed[result.Record] = true
			}
		}
		if len(failed) > 0 {
			records = slices.DeleteFunc(slices.Clone(records), func(r *kgo.Record) bool { return !failed[r] })
		}
		return results.FirstErr()
	})
}
