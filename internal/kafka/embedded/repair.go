package embedded

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// repair leaves only sound batches in a partition, and no empty segment. It reports whether it changed anything.
func (r *recovery) repair(p *partition) (changed bool, _ error) {
	var kept []segment
	for i, s := range p.segments {
		if s.sound < s.size {
			changed = true
			size, err := r.repairSegment(p, s, i == len(p.segments)-1)
			if err != nil {
				return false, err
			}
			s.size = size
		}
		if s.size > 0 {
			kept = append(kept, s)
			continue
		}
		changed = true
		if err := p.remove(s.base); err != nil {
			return false, err
		}
	}
	p.segments = kept
	return changed, nil
}

// repairSegment takes the bytes that are no sound batch out of a segment, and returns its new size.
//
// A last batch that stops short is a write that never finished, and that nobody was told of. Anything else is damage:
// it is kept for the operator, and the sound batches after it stay in the log.
func (r *recovery) repairSegment(p *partition, s segment, isLast bool) (size int64, _ error) {
	path := p.segmentPath(s.base)
	data, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	rest := data[s.sound:]
	salvaged, damaged := salvage(rest, max(s.end, s.base-1))
	if isLast && stopsShort(rest) && len(salvaged) == 0 {
		r.log.Warn("dropped an unfinished write", "partition", p.id.String(), "bytes", len(rest))
		return s.sound, os.Truncate(path, s.sound)
	}

	aside, err := r.folder.damagedDir(p.id.String())
	if err != nil {
		return 0, err
	}
	if err := r.folder.replace(filepath.Join(aside, filepath.Base(path)), damaged); err != nil {
		return 0, err
	}
	r.log.Error("set aside damaged bytes; the records in them are lost",
		"partition", p.id.String(), "offset", max(s.end, s.base), "bytes", len(damaged), "to", aside)
	if len(salvaged) == 0 {
		return s.sound, os.Truncate(path, s.sound)
	}
	repaired := slices.Concat(data[:s.sound], salvaged)
	return int64(len(repaired)), r.folder.replace(path, repaired)
}

// stopsShort reports whether data looks like the start of a batch whose end is missing.
func stopsShort(data []byte) bool {
	if len(data) < headerBytes {
		return true
	}
	return data[magicAt] == magic && declaredSize(data) > int64(len(data))
}

// salvage splits data into the sound batches whose offsets rise from a given one, and all else.
func salvage(data []byte, from int64) (sound, damaged []byte) {
	var b batch
	for len(data) > 0 {
		if b.parse(data) && b.FirstOffset >= from {
			sound = append(sound, b.raw...)
			data = data[len(b.raw):]
			from = b.end()
		} else {
			damaged = append(damaged, data[0])
			data = data[1:]
		}
	}
	return sound, damaged
}

// damagedDir makes a new folder for what is taken out of a partition.
func (f folder) damagedDir(partition string) (string, error) {
	if err := os.MkdirAll(f.path("damaged"), 0o700); err != nil {
		return "", err
	}
	return os.MkdirTemp(f.path("damaged"), fmt.Sprintf("%.200s.", partition))
}

// damage returns an error for as long as the operator has not dealt with what was set aside.
func (f folder) damage() error {
	entries, _ := os.ReadDir(f.path("damaged"))
	if len(entries) == 0 {
		return nil
	}
	return fmt.Errorf("the embedded broker found damage in its log, and has lost the records that are now in %s. "+
		"The index may be their last copy, so keep it. Write it back with "+
		"tideline admin recover --node NAME --partitions 0-719 --yes, check the disk, and then remove that folder",
		f.path("damaged"))
}
