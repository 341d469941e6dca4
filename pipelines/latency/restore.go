package latency

import (
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// Restore collects the records of a checkpoint, and replays them once the commit record shows that it is valid.
func (j *join) Restore(record *kgo.Record, _ time.Time) error {
	p, err := readPart(record)
	if err != nil {
		j.log.partial = nil
		return err
	}
	if p.offset != p.expectedOffset {
		j.log.partial = nil // Its writer was displaced.
		return nil
	}
	if p.index == 0 {
		j.log.partial = nil // If there is a run before it, that one's writer has crashed.
	}
	if p.index != int64(len(j.log.partial)) {
		return nil // The start of its run is gone.
	}
	j.log.partial = append(j.log.partial, p)
	if p.kind != commitPart {
		return nil
	}
	parts := j.log.partial
	j.log.partial = nil
	return j.replayCheckpoint(parts)
}

// replayCheckpoint takes all that it can of a checkpoint, even if a part is damaged.
func (j *join) replayCheckpoint(parts []part) error {
	j.log.unsent = nil // That this checkpoint was written shows that the deltas of the one before went out.
	var damaged error
	for _, p := range parts {
		if err := j.replayPart(p); err != nil {
			damaged = fmt.Errorf("the checkpoint that it ends is damaged at offset %d: %w", p.offset, err)
		}
	}
	j.log.finish(parts[0].offset, j.expiredUpTo)
	return damaged
}

func (j *join) replayPart(p part) (err error) {
	switch p.kind {
	case eventsPart:
		err = j.replayEvents(p.content)
	case deltasPart:
		j.log.unsent = append(j.log.unsent, &kgo.Record{Topic: j.config.deltasTopic, Value: []byte(p.content)})
	case commitPart:
		err = j.replayCommit(p.content)
	}
	return err
}

func (j *join) replayEvents(content string) error {
	in := avrobin.NewReader(content)
	for in.Rest() != "" {
		deadline := in.Long()
		e := readEvent(&in)
		if in.Failed() {
			break
		}
		j.apply(&e, deadline)
		j.log.lastDeadline = max(j.log.lastDeadline, deadline)
	}
	return in.End()
}

func (j *join) replayCommit(content string) error {
	in := avrobin.NewReader(content)
	j.log.inputOffset = in.Long()
	j.expiredUpTo = in.Long()
	j.copies.Read(&in)
	j.expire(j.expiredUpTo)
	return in.End()
}

// finishRestore makes the join live.
//
// The checkpoint is usually ahead of the group's commit, and the join skips the input in between. But if Kafka has
// lost the end of the input, or has a new topic and so no commit, those offsets may hold new items. The join then reads
// them all, and the marks alone tell which have been counted.
func (j *join) finishRestore() {
	j.restoring = false
	mayBeAnotherLog := j.start.Reused > 0 || j.start.From == 0 || j.log.inputOffset > j.start.End
	if mayBeAnotherLog && j.log.inputOffset > j.start.From {
		j.log.inputOffset = j.start.From
		j.log.rewound = true
	}
}
