package embedded

import (
	"errors"
	"hash/maphash"
	"math"
	"sort"
	"time"
)

const (
	// maxKeys bounds the keys that a compaction has in memory, at about 50 bytes each.
	maxKeys = 400_000

	// Batches that hold under smallBatchBytes are packed, in a segment that this rids of at least minMerges batches.
	smallBatchBytes = packBytes / 4
	minMerges       = 64
)

// A compaction finds the records that a partition no longer needs, and the batches that are worth packing.
//
// A compacted topic drops the records that a later one of the same key replaces, the records of aborted transactions,
// and old tombstones. The partition's last record always stays, so a reader can reach its end. Records with no key
// stay, and so does everything from the first open transaction on.
//
// Every topic has its small batches packed, because kfake keeps 72 bytes in memory for each batch, and a write over
// HTTP is a batch of its own. But a batch expires as a whole, with its newest record. So a topic that expires packs
// only what has arrived since the last cleaning, and only records whose dates are close.
//
// Records are numbered in the order in which they are read, and each takes one bit. Offsets would not do: a
// partition can have had any number of those.
type compaction struct {
	cleaning  *cleaning
	partition *partition
	// Only the batches that end after start, and no later than stable, are looked at.
	start  int64
	stable int64
	// drops is false unless the topic is compacted. Tombstones before the offset tombstones go.
	drops      bool
	tombstones int64
	// Batches are packed from the offset packFrom on. The dates in a new batch are within span of its first.
	packFrom int64
	span     time.Duration
	aborted  map[int64][]transaction // By producer.
	seeds    [2]maphash.Seed

	dropped []uint64 // A bit for each record.
	// firsts has the number of each segment's first record, and merges the batches that packing would rid it of.
	firsts []int
	merges []int
	// unreadable counts the batches whose records can't be decoded. They stay as they are.
	unreadable int
}

func (c *cleaning) compact(t topic, p *partition, start int64, r retention) (*compaction, error) {
	co := &compaction{
		cleaning:   c,
		partition:  p,
		start:      start,
		stable:     p.stable(),
		drops:      t.compacts(),
		tombstones: min(r.tombstones, p.end-1),
		span:       math.MaxInt32 * time.Millisecond, // Some clients hold the difference of two dates in 32 bits.
		aborted:    make(map[int64][]transaction),
		seeds:      [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()},
	}
	if t.expires() {
		co.packFrom = r.cleaned
		co.span = 30 * time.Minute
	}
	if !co.drops {
		return co, co.eachRecord(func(*batch, record, int) error { return nil })
	}
	for _, aborted := range p.aborted {
		co.aborted[aborted.Producer] = append(co.aborted[aborted.Producer], aborted)
	}
	return co, co.markShare(1, 0)
}

var errTooManyKeys = errors.New("too many keys")

// markShare marks what goes of the keys whose hash leaves a remainder when divided by shares. If they don't fit in
// memory it takes each half in turn. What it had marked until then is right all the same.
func (co *compaction) markShare(shares, remainder uint64) error {
	latest := make(map[[2]uint64]int)
	err := co.eachRecord(func(b *batch, r record, number int) error {
		if co.isAborted(b) {
			co.drop(number)
			return nil
		}
		hash := [2]uint64{maphash.Bytes(co.seeds[0], r.key), maphash.Bytes(co.seeds[1], r.key)}
		if r.key == nil || hash[0]%shares != remainder {
			return nil
		}
		if earlier, isKnown := latest[hash]; isKnown {
			co.drop(earlier)
		}
		latest[hash] = number
		if len(latest) > co.cleaning.maxKeys {
			return errTooManyKeys
		}
		if r.tombstone && r.offset < co.tombstones {
			co.drop(number)
		}
		return nil
	})
	if !errors.Is(err, errTooManyKeys) {
		return err
	}
	if err := co.markShare(2*shares, remainder); err != nil {
		return err
	}
	return co.markShare(2*shares, remainder+shares)
}

// eachRecord numbers the records, and takes note of the segments on its way.
func (co *compaction) eachRecord(visit func(b *batch, r record, number int) error) error {
	p := co.partition
	co.firsts = make([]int, len(p.segments)+1)
	co.merges = make([]int, len(p.segments))
	co.unreadable = 0
	number := 0
	for i, s := range p.segments {
		if err := co.cleaning.interrupted(); err != nil {
			return err
		}
		followsSmall := false
		_, err := co.cleaning.scanner.scan(p.segmentPath(s.base), s.sound, func(b *batch) error {
			records, isSmall := co.read(b)
			if isSmall && followsSmall {
				co.merges[i]++
			}
			followsSmall = isSmall
			for _, r := range records {
				if err := visit(b, r, number); err != nil {
					return err
				}
				number++
			}
			return nil
		})
		if err != nil {
			return err
		}
		co.firsts[i+1] = number
	}
	return nil
}

// read returns the records of a batch, or none if it is to be left alone, and whether it is worth packing.
func (co *compaction) read(b *batch) (records []record, isSmall bool) {
	if b.isMarker() || b.end() <= co.start || b.end() > co.stable {
		return nil, false
	}
	canPack := co.canPack(b) && len(b.Records) < smallBatchBytes
	if !canPack && !co.drops {
		return nil, false
	}
	records, size, err := decode(b)
	if err != nil {
		co.unreadable++
		return nil, false
	}
	return records, canPack && size < smallBatchBytes
}

// canPack reports whether the records of a batch may share a new one with others.
func (co *compaction) canPack(b *batch) bool {
	return !b.inTransaction() && b.FirstOffset >= co.packFrom
}

func (co *compaction) isAborted(b *batch) bool {
	if !b.inTransaction() {
		return false
	}
	aborted := co.aborted[b.ProducerID]
	i := sort.Search(len(aborted), func(i int) bool { return aborted[i].Last > b.FirstOffset })
	return i < len(aborted) && aborted[i].First <= b.FirstOffset
}

func (co *compaction) drop(number int) {
	for number/64 >= len(co.dropped) {
		co.dropped = append(co.dropped, 0)
	}
	co.dropped[number/64] |= 1 << (number % 64)
}

// dropsAny reports whether any record goes, from one number up to another.
func (co *compaction) dropsAny(from, to int) bool {
	for number := from; number < to && number/64 < len(co.dropped); number++ {
		if co.dropped[number/64]&(1<<(number%64)) != 0 {
			return true
		}
	}
	return false
}

// changes reports whether the partition's i-th segment is worth writing again.
func (co *compaction) changes(i int) bool {
	return co.merges[i] >= minMerges || co.dropsAny(co.firsts[i], co.firsts[i+1])
}

// filter returns a function that takes the batches of the i-th segment in order, and writes what stays of them.
func (co *compaction) filter(i int, out *packer) func(*batch) error {
	next := co.firsts[i]
	out.span = co.span
	return func(b *batch) error {
		records, isSmall := co.read(b)
		first := next
		next += len(records)
		if !isSmall && !co.dropsAny(first, next) {
			return out.copy(b)
		}
		staysApart := !co.canPack(b)
		if staysApart {
			if err := out.flush(); err != nil {
				return err
			}
		}
		for j, r := range records {
			if co.dropsAny(first+j, first+j+1) {
				continue
			}
			if err := out.add(b, r); err != nil {
				return err
			}
		}
		if staysApart {
			return out.flush()
		}
		return nil
	}
}
