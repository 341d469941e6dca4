package embedded

import (
	"bytes"
	"cmp"
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// A partition is what the files of one partition hold.
//
// The name of its first segment is its start offset, and its last batch gives its end offset. So both outlive any
// crash, provided that a partition which has had records always keeps a batch. A placeholder serves for that.
type partition struct {
	id       partitionID
	dir      string
	segments []segment
	// saved is the snapshot, which may be stale. It is zero if there is none that can be read.
	saved snapshot

	// The rest is set by scanSegments.
	start   int64
	end     int64
	epoch   int32
	aborted []transaction         // In the order of their markers.
	open    map[int64]transaction // By producer.
}

type segment struct {
	base int64
	size int64

	// The rest is set by scanSegments.
	sound   int64 // The bytes before the first batch that is not sound.
	batches int64
	first   int64 // The end of its first batch that has records.
	end     int64
}

// A transaction is the offsets of one, from its first record to its marker.
type transaction struct {
	Producer int64 `json:"producer_id"`
	First    int64 `json:"first_offset"`
	Last     int64 `json:"last_offset"`
	epoch    int16
}

// A snapshot tells kfake about a partition. kfake believes it if it lists exactly the segments that are there.
type snapshot struct {
	Version  int               `json:"version"`
	End      int64             `json:"high_watermark"`
	Stable   int64             `json:"last_stable_offset"`
	Start    int64             `json:"log_start_offset"`
	Epoch    int32             `json:"epoch"`
	Aborted  []transaction     `json:"aborted_txns,omitempty"`
	Segments []snapshotSegment `json:"segments"`
}

type snapshotSegment struct {
	Base int64 `json:"base_offset"`
	Size int64 `json:"size"`
}

// partition lists the files of a partition. One that was never written to may have no folder.
func (f folder) partition(id partitionID) (*partition, error) {
	p := &partition{id: id, dir: f.log("partitions", id.String())}
	entries, err := os.ReadDir(p.dir)
	if err != nil {
		return p, ignoreMissing(err)
	}
	for _, entry := range entries {
		name, isSegment := strings.CutSuffix(entry.Name(), ".dat")
		base, err := strconv.ParseInt(name, 10, 64)
		if !isSegment || err != nil {
			continue
		}
		info, err := entry.Info()
		if err != nil {
			return nil, err
		}
		p.segments = append(p.segments, segment{base: base, size: info.Size()})
	}
	slices.SortFunc(p.segments, func(a, b segment) int { return cmp.Compare(a.base, b.base) })
	if readJSON(p.snapshotPath(), &p.saved) != nil {
		p.saved = snapshot{} // The segments tell all that matters.
	}
	return p, nil
}

func (p *partition) snapshotPath() string          { return filepath.Join(p.dir, "snapshot.json") }
func (p *partition) segmentPath(base int64) string { return p.file(base, ".dat") }
func (p *partition) indexPath(base int64) string   { return p.file(base, ".idx") }

func (p *partition) file(base int64, extension string) string {
	return filepath.Join(p.dir, strconv.FormatInt(base, 10)+extension)
}

// remove deletes a segment's files.
func (p *partition) remove(base int64) error {
	if err := ignoreMissing(os.Remove(p.indexPath(base))); err != nil {
		return err
	}
	return ignoreMissing(os.Remove(p.segmentPath(base)))
}

// sync syncs the segments.
func (p *partition) sync() error {
	for _, s := range p.segments {
		if err := ignoreMissing(syncPath(p.segmentPath(s.base))); err != nil {
			return err
		}
	}
	return nil
}

// bytes returns the size of all segments.
func (p *partition) bytes() (total int64) {
	for _, s := range p.segments {
		total += s.size
	}
	return total
}

// scanSegments reads every batch, and works out the partition's bounds and transactions.
func (p *partition) scanSegments(scanner *scanner) error {
	p.end = 0
	p.epoch = p.saved.Epoch
	p.aborted = nil
	p.open = make(map[int64]transaction)
	for i := range p.segments {
		s := &p.segments[i]
		s.batches = 0
		s.first = math.MaxInt64
		sound, err := scanner.scan(p.segmentPath(s.base), s.size, func(b *batch) error {
			if b.NumRecords > 0 {
				s.first = min(s.first, b.end())
			}
			s.batches++
			s.end = b.end()
			p.end = b.end()
			p.epoch = max(p.epoch, b.PartitionLeaderEpoch)
			p.track(b)
			return nil
		})
		if err != nil {
			return err
		}
		s.sound = sound
	}
	p.start = p.findStart()
	return nil
}

// track follows the transactions through a batch.
func (p *partition) track(b *batch) {
	t, isOpen := p.open[b.ProducerID]
	switch {
	case b.inTransaction() && !isOpen:
		p.open[b.ProducerID] = transaction{Producer: b.ProducerID, First: b.FirstOffset, epoch: b.ProducerEpoch}
	case b.isMarker() && isOpen:
		delete(p.open, b.ProducerID)
		if !b.commits() {
			t.Last = b.FirstOffset
			p.aborted = append(p.aborted, t)
		}
	}
}

// findStart returns the start offset. Only the snapshot knows of records that were deleted from within a segment.
// But in a folder where kfake once began a partition again at 0, the snapshot may be about the records before that.
func (p *partition) findStart() int64 {
	if len(p.segments) == 0 {
		return 0
	}
	first := p.segments[0]
	isAboutThisLog := p.saved.Start <= p.end && slices.ContainsFunc(p.saved.Segments, func(s snapshotSegment) bool {
		return s.Base == first.base && s.Size <= first.size
	})
	if isAboutThisLog {
		return max(first.base, p.saved.Start)
	}
	return min(first.base, p.end)
}

// stable returns the offset of the first record whose transaction is still open, or else the end.
func (p *partition) stable() int64 {
	stable := p.end
	for _, t := range p.open {
		stable = min(stable, t.First)
	}
	return stable
}

// save writes the snapshot. It overwrites the old one in place, which needs no room on a full disk. A crash can
// leave it unreadable, and then it is made again from the segments.
func (p *partition) save(s snapshot) error {
	s.Version = formatVersion
	data, err := json.Marshal(s)
	if err != nil {
		return err
	}
	if old, err := os.ReadFile(p.snapshotPath()); err == nil && bytes.Equal(old, data) {
		return nil
	}
	return os.WriteFile(p.snapshotPath(), data, 0o600)
}

// saveStart records that the records before an offset are about to be deleted. An offset of -1 means all.
//
// kfake notes the new start only in memory, and removes the last segment too if none of its records stay. After a
// crash, nothing else would tell where the partition had ended.
func (p *partition) saveStart(offset int64) error {
	if len(p.segments) == 0 {
		return nil
	}
	s := snapshot{Epoch: p.saved.Epoch}
	for _, segment := range p.segments {
		s.Segments = append(s.Segments, snapshotSegment{Base: segment.base}) // With no sizes, kfake won't believe it.
	}
	last := p.segments[len(p.segments)-1]
	_, err := newScanner().scan(p.segmentPath(last.base), last.size, func(b *batch) error {
		s.End = b.end()
		return nil
	})
	if err != nil {
		return err
	}
	s.Start = offset
	if offset == -1 {
		s.Start = s.End
	}
	if s.Start <= p.saved.Start || s.Start > s.End {
		return nil // kfake will do nothing, or refuse.
	}
	if err := p.save(s); err != nil {
		return err
	}
	if s.Start < s.End {
		return nil
	}
	return syncPath(p.snapshotPath())
}
