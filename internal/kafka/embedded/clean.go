package embedded

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"time"
)

// A cleaning compacts the topics and applies their retention.
//
// kfake's own deletes a partition's files before it writes the new ones, and only logs a write that fails. It never
// lets a partition's last batch replace a record, frees no byte of a segment until all have expired, and moves the
// start offset past readers that have missed nothing. So it is switched off.
//
// A cleaning changes a segment only by writing a copy, syncing it, and renaming it over the original. It takes a
// partition's segments in order, and leaves the rest alone once one fails, so no tombstone goes before the records
// that it deletes. A failure or a crash at any point therefore leaves a log that is whole, and cleaned in part.
//
// kfake remembers where each batch is in its file, so it has to be stopped for the renames. The copies are written
// while it still serves, which is safe because it only appends. If they would take over half of the spare room, it is
// stopped early, and each copy then replaces its segment at once. So a cleaning needs room for just one segment.
type cleaning struct {
	broker   *Broker
	ctx      context.Context
	now      time.Time
	maxKeys  int
	scanner  *scanner
	packer   *packer
	commits  commits
	arrivals arrivals

	// pending has the edits that wait for kfake to stop, and pendingBytes the size of their copies.
	pending      []edit
	pendingBytes int64
	// mustRestart says that there is damage, which only a recovery repairs.
	mustRestart bool
	// topics is nil until kfake has stopped, and then has the id of each topic that exists.
	topics map[string]bool
	failed map[partitionID]error
}

var (
	errStopped = errors.New("the broker is stopped")
	errNoRoom  = errors.New("the disk has no room for a copy of one segment; free some space")
	errDamage  = errors.New("a segment is damaged")
)

func (b *Broker) clean(ctx context.Context, now time.Time) error {
	b.lock()
	defer b.unlock()
	c, err := b.newCleaning(ctx, now)
	if err != nil {
		return err
	}
	return c.run()
}

func (b *Broker) newCleaning(ctx context.Context, now time.Time) (c *cleaning, err error) {
	if b.run == nil {
		return nil, errStopped
	}
	c = &cleaning{
		broker:  b,
		ctx:     ctx,
		now:     now,
		maxKeys: maxKeys,
		scanner: newScanner(),
		failed:  make(map[partitionID]error),
	}
	c.packer, err = newPacker()
	if err != nil {
		return nil, err
	}
	c.commits, err = b.folder.commits()
	if err != nil {
		return nil, err
	}
	c.arrivals, err = b.folder.arrivals()
	if err != nil {
		b.config.Log.Warn("could not read when records arrived, so some will stay longer", "err", err)
		c.arrivals = make(arrivals)
	}
	return c, nil
}

// run does the whole cleaning, and leaves kfake running. The caller holds the broker's lock.
func (c *cleaning) run() error {
	b := c.broker
	began := time.Now()
	err := c.editAll()
	err = errors.Join(err, c.firstFailure(), os.RemoveAll(b.folder.path("scratch")))
	if b.run == nil {
		if failure := b.startRun(); failure != nil {
			b.reportFailure(failure)
			return errors.Join(err, failure)
		}
	}
	if err == nil {
		b.config.Log.Info("cleaned the log", "took", time.Since(began).Round(time.Millisecond).String())
	}
	return err
}

// editAll makes and applies the edits of all partitions. It may leave kfake stopped.
func (c *cleaning) editAll() error {
	if err := c.prepare(); err != nil {
		return err
	}
	if len(c.pending) > 0 || c.mustRestart {
		if err := c.stopKfake(); err != nil {
			return err
		}
	}
	return c.broker.folder.saveArrivals(c.arrivals)
}

// prepare goes through all partitions. One that fails doesn't hold up the others.
func (c *cleaning) prepare() error {
	topics, err := c.broker.folder.topics()
	if err != nil {
		return err
	}
	known := c.arrivals
	c.arrivals = make(arrivals) // Those of deleted topics are left behind.
	for _, t := range topics {
		for number := range t.Partitions {
			key := arrivalsKey(t, number)
			if marks := known[key]; marks != nil {
				c.arrivals[key] = marks
			}
			id := partitionID{topic: t.Name, number: number}
			err := c.cleanPartition(t, id)
			if err := c.interrupted(); err != nil {
				return err
			}
			if err != nil && !errors.Is(err, fs.ErrNotExist) { // A client has just deleted what is missing.
				c.failed[id] = err
			}
		}
	}
	return nil
}

// interrupted returns why the cleaning must end now, if it must.
func (c *cleaning) interrupted() error {
	b := c.broker
	switch {
	case b.run != nil && b.run.err() != nil:
		return b.run.err()
	case b.run == nil && c.topics == nil:
		return errStopped
	default:
		return errors.Join(c.ctx.Err(), b.closing.Err())
	}
}

func (c *cleaning) firstFailure() error {
	for id, err := range c.failed {
		return fmt.Errorf("partition %s, of %d that failed: %w", id, len(c.failed), err)
	}
	return nil
}

func (c *cleaning) cleanPartition(t topic, id partitionID) error {
	p, err := c.broker.folder.partition(id)
	if err != nil || len(p.segments) == 0 {
		return err
	}
	if err := p.scanSegments(c.scanner); err != nil {
		return err
	}
	last := len(p.segments) - 1
	for i, s := range p.segments {
		if s.sound == s.size {
			continue
		}
		c.mustRestart = true
		if i < last { // The last may only end in a batch that kfake is still writing.
			return errDamage
		}
	}
	if p.segments[last].batches == 0 { // kfake is just starting it.
		p.segments = p.segments[:last]
	}
	retention := c.retentionOf(t, p)
	start, err := c.newStart(p, retention)
	if err != nil {
		return err
	}
	co, err := c.compact(t, p, start, retention)
	if err != nil {
		return err
	}
	if co.unreadable > 0 {
		c.broker.config.Log.Warn("left batches as they are, because their records can't be read",
			"partition", id.String(), "batches", co.unreadable)
	}
	return c.editSegments(t, co)
}

// editSegments removes or rewrites the segments that need it.
func (c *cleaning) editSegments(t topic, co *compaction) error {
	p := co.partition
	start := co.start
	isFirst := true
	isSynced := !co.drops
	for i, s := range p.segments {
		e := edit{topic: t, partition: p, segment: s, base: max(s.base, start)}
		switch {
		case s.end <= start && i < len(p.segments)-1:
			if err := c.submit(e); err != nil {
				return err
			}
			continue
		case s.first <= start || co.changes(i):
			// A loss of power must not keep the removal of a record and lose the record that replaced it.
			if !isSynced {
				if err := p.sync(); err != nil {
					return err
				}
				isSynced = true
			}
			if err := c.rewrite(e, co, i, isFirst); err != nil {
				return err
			}
		}
		isFirst = false
	}
	return nil
}

// rewrite makes a copy of what stays of the partition's i-th segment, and submits it.
func (c *cleaning) rewrite(e edit, co *compaction, i int, isFirst bool) error {
	space := c.broker.space
	if c.topics == nil && !space.has(space.reserve+c.pendingBytes+2*e.segment.size) {
		if err := c.stopKfake(); err != nil {
			return err
		}
	}
	free, err := space.free()
	if err != nil {
		return err
	}
	out := &limitedWriter{limit: free - floorBytes}
	e.copy, err = c.broker.folder.stage(func(file io.Writer) error {
		out.to = file
		if err := c.copySegment(co, i, out); err != nil {
			return err
		}
		if out.written > 0 || !isFirst {
			return nil
		}
		// The first segment stays even with no records, since its name is the start offset.
		_, err := out.Write(placeholder(e.segment.end-1, e.partition.epoch))
		return err
	})
	if err != nil {
		return err
	}
	if out.written == 0 {
		if err := os.Remove(e.copy); err != nil {
			return err
		}
		e.copy = ""
	}
	c.pendingBytes += out.written
	return c.submit(e)
}

// copySegment writes what stays of the partition's i-th segment.
func (c *cleaning) copySegment(co *compaction, i int, out io.Writer) error {
	s := co.partition.segments[i]
	c.packer.reset()
	c.packer.out = out
	write := co.filter(i, c.packer)
	sound, err := c.scanner.scan(co.partition.segmentPath(s.base), s.sound, func(b *batch) error {
		if b.end() <= co.start {
			return nil
		}
		return write(b)
	})
	if err != nil {
		return err
	}
	if sound < s.sound {
		return errDamage
	}
	return c.packer.flush()
}

// submit applies an edit now if kfake is stopped, and otherwise once it is.
func (c *cleaning) submit(e edit) error {
	if c.topics == nil {
		c.pending = append(c.pending, e)
		return nil
	}
	if err := c.failed[e.partition.id]; err != nil || !c.topics[string(e.topic.ID)] {
		return errors.Join(err, e.discard())
	}
	if err := e.apply(); err != nil {
		return errors.Join(err, e.discard())
	}
	return nil
}

// stopKfake stops kfake, unless it is stopped, and applies the edits that waited for that.
func (c *cleaning) stopKfake() error {
	if err := c.broker.stopRun(); err != nil {
		return err // kfake has taken back a write, which a copy may hold.
	}
	topics, err := c.broker.folder.topics()
	if err != nil {
		return err
	}
	c.topics = make(map[string]bool)
	for _, t := range topics {
		c.topics[string(t.ID)] = true
	}
	// The edits from before a failure to make a copy are good, so only a failure to apply one counts here.
	failedBefore := c.failed
	c.failed = make(map[partitionID]error)
	for _, e := range c.pending {
		if err := c.submit(e); err != nil {
			c.failed[e.partition.id] = err
		}
	}
	maps.Copy(c.failed, failedBefore)
	c.pending = nil
	return nil
}

// A limitedWriter fails before it has filled the disk.
type limitedWriter struct {
	to      io.Writer
	limit   int64
	written int64
}

func (w *limitedWriter) Write(p []byte) (int, error) {
	if w.written+int64(len(p)) > w.limit {
		return 0, errNoRoom
	}
	w.written += int64(len(p))
	return w.to.Write(p)
}
