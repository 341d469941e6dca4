package processor

import (
	"context"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// create does the work of the states Created and Failed: it makes a processor that starts at the group's commit.
func (t *Task[P]) create(ctx context.Context) error {
	start, read, err := t.findStart(ctx)
	if err != nil {
		return err
	}
	t.run = processorRun{
		start:  start,
		offset: start.From,
		commit: kafka.Resumption{From: start.From, Read: read},
	}
	t.mu.Lock()
	t.processor = t.config.New(start)
	t.mu.Unlock()
	t.setState(Restoring)
	return nil
}

// findStart returns where a new processor starts, and the furthest that its predecessors are known to have read.
// It starts at the commit, unless Kafka has lost records and the commit no longer fits the input.
func (t *Task[P]) findStart(ctx context.Context) (Start, kafka.Bookmark, error) {
	client := t.config.Client
	committed, err := client.Committed(ctx, t.config.Input)
	if err != nil {
		return Start{}, kafka.Bookmark{}, err
	}
	read := committed.Read
	// Kafka drops the commits of a topic that is deleted, and may lose others along with the tail of a log.
	if own, _ := t.Progress(); own.Read.Time().After(read.Time()) {
		read = own.Read
	}
	loss, err := client.Check(ctx, t.config.Input, read)
	if err != nil {
		return Start{}, kafka.Bookmark{}, err
	}
	first, end, err := client.Bounds(ctx, t.config.Input)
	if err != nil {
		return Start{}, kafka.Bookmark{}, err
	}

	start := Start{Partition: t.config.Partition, From: committed.From, End: end}
	if loss != nil && loss.Reused {
		start.Reused = loss.To
		start.From = min(start.From, loss.Near)
	}
	start.From = min(max(start.From, first), end)
	if loss == nil {
		return start, read, nil
	}
	// A bookmark with no record is only where a processor would start to read again. That Kafka has deleted the
	// offsets after it does not show that they went unread.
	if loss.Reused || !read.Time().IsZero() {
		client.ReportLoss(loss)
	}
	return start, kafka.BookmarkAt(start.From), nil
}

// restore does the work of the state Restoring.
func (t *Task[P]) restore(ctx context.Context) error {
	if err := t.replayChangelog(ctx); err != nil {
		return err
	}
	from := t.run.commit.Read
	if from.Next != t.run.start.From {
		from = kafka.BookmarkAt(t.run.start.From)
	}
	input, err := t.config.Client.Follow(t.config.Input, from)
	if err != nil {
		return err
	}
	t.run.input = input
	t.setState(CatchingUp)
	return nil
}

// replayChangelog gives the processor the whole changelog, and notes the end at which its first change must land.
func (t *Task[P]) replayChangelog(ctx context.Context) error {
	if t.config.Changelog == "" {
		return nil
	}
	first, end, err := t.config.Client.Bounds(ctx, t.config.Changelog)
	if err != nil {
		return err
	}
	t.run.changelogEnd = end
	now := t.config.Now()
	return t.config.Client.Read(ctx, t.config.Changelog, first, end, func(record *kgo.Record) error {
		if unreadable := t.processor.Restore(record, now); unreadable != nil {
			return t.skipOrBlock(record, unreadable)
		}
		return nil
	})
}
