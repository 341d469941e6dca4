package embedded

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
)

// A recovery makes the folder fit for kfake to load. It runs before every start of kfake, however the last one ended.
//
// kfake's own recovery forgets where an empty partition ended, drops the rest of a segment after one bad byte, and
// holds all of the log in memory at once. So we read the log first, repair it, and write a snapshot of each partition.
// kfake then finds nothing to recover. Each step can be repeated, so a crash during a recovery does no harm.
type recovery struct {
	folder    folder
	log       *slog.Logger
	scanner   *scanner
	commits   commits
	producers *producers
	limiter   *loadLimiter
	// ends has the end offset of each partition that has been recovered.
	ends map[partitionID]int64
	// withoutSnapshot counts the partitions whose snapshot found no room. kfake replays each of those whole.
	withoutSnapshot int
}

// recoverFolder takes where the partitions ended at this process's last recovery, if there was one.
func recoverFolder(f folder, log *slog.Logger, endsBefore map[partitionID]int64) (*recovery, error) {
	r := &recovery{
		folder:  f,
		log:     log,
		scanner: newScanner(),
		limiter: newLoadLimiter(),
		ends:    make(map[partitionID]int64),
	}
	for _, step := range []func() error{r.undoCompaction, r.checkVersion, r.readJournals, r.recoverTopics} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	err := r.producers.prune(func(id partitionID, offset int64) bool {
		return endsBefore[id] <= offset && offset < r.ends[id]
	})
	if err != nil {
		return nil, err
	}
	// kfake would put the users of its last run in place of the config's.
	return r, ignoreMissing(os.Remove(f.log("sasl.json")))
}

// undoCompaction goes back to the log as it was before a compaction that was cut short. Earlier releases let kfake
// compact, and kept hard links to the whole log meanwhile, in a folder that is whole or absent.
func (r *recovery) undoCompaction() error {
	if err := os.RemoveAll(r.folder.path("scratch")); err != nil {
		return err
	}
	undo := r.folder.path("before-compaction")
	if _, err := os.Stat(undo); err != nil {
		return ignoreMissing(err)
	}
	r.log.Warn("undoing a compaction that was cut short")
	if err := os.RemoveAll(r.folder.log()); err != nil {
		return err
	}
	return os.Rename(undo, r.folder.log())
}

// checkVersion refuses a later format, and a log that kfake would take for a new one and write over.
func (r *recovery) checkVersion() error {
	var meta struct {
		Version int `json:"version"`
	}
	if err := readJSON(r.folder.log("meta.json"), &meta); err != nil {
		return err
	}
	if meta.Version > formatVersion {
		return fmt.Errorf("its format is version %d, and this release reads version %d; run a later release",
			meta.Version, formatVersion)
	}
	partitions, err := os.ReadDir(r.folder.log("partitions"))
	if len(partitions) == 0 {
		return ignoreMissing(err)
	}
	for _, name := range []string{"meta.json", "topics.json"} {
		if _, err := os.Stat(r.folder.log(name)); err != nil {
			return fmt.Errorf("it has partitions, but %w; put that file back from a copy of the folder", err)
		}
	}
	return nil
}

func (r *recovery) readJournals() error {
	cut, err := r.folder.trimJournals()
	if err != nil {
		return err
	}
	if cut > 0 {
		r.log.Warn("dropped an unfinished write of consumer groups or producers", "bytes", cut)
	}
	r.commits, err = r.folder.commits()
	if err != nil {
		return err
	}
	r.producers, err = r.folder.producers()
	return err
}

func (r *recovery) recoverTopics() error {
	topics, err := r.folder.topics()
	if err != nil {
		return err
	}
	known := make(map[string]bool)
	for _, t := range topics {
		for number := range t.Partitions {
			id := partitionID{topic: t.Name, number: number}
			known[id.String()] = true
			if err := r.recoverPartition(t, id); err != nil {
				return fmt.Errorf("partition %s: %w", id, err)
			}
		}
	}
	if r.withoutSnapshot > 0 {
		r.log.Warn("the disk has no room for snapshots, so loading takes more memory", "partitions", r.withoutSnapshot)
	}
	return r.setAsideStrays(known)
}

func (r *recovery) recoverPartition(t topic, id partitionID) error {
	p, err := r.folder.partition(id)
	if err != nil {
		return err
	}
	if err := p.removeLimiterSegments(); err != nil {
		return err
	}
	if err := p.scanSegments(r.scanner); err != nil {
		return err
	}
	// Each step reports whether it changed the files.
	for _, step := range []func(*partition) (bool, error){
		r.repair,
		func(p *partition) (bool, error) { return r.restoreEnd(t, p) },
		r.producers.abortUnfinished,
	} {
		changed, err := step(p)
		if err != nil {
			return err
		}
		if !changed {
			continue
		}
		if err := p.scanSegments(r.scanner); err != nil {
			return err
		}
	}
	r.ends[id] = p.end
	if len(p.segments) == 0 {
		return nil
	}
	err = r.writeMetadata(p)
	if isOutOfRoom(err) {
		r.withoutSnapshot++
		return nil
	}
	return err
}

// maxOffset is beyond any offset that a log has had. A client can commit whatever it likes.
const maxOffset = 1 << 48

// restoreEnd gives a partition that has no batches the end offset that it had when its records were deleted.
//
// If records were lost, and not deleted, the end is left to go back. That is how their readers notice.
func (r *recovery) restoreEnd(t topic, p *partition) (changed bool, _ error) {
	if len(p.segments) > 0 {
		return false, nil
	}
	end := p.saved.Start
	if t.expires() {
		// Earlier releases let kfake expire all records, after which a crash left only these traces.
		end = p.saved.End
		for _, committed := range r.commits.positions(p.id) {
			if committed < maxOffset {
				end = max(end, committed)
			}
		}
	}
	if end <= 0 {
		return false, nil
	}
	if err := os.MkdirAll(p.dir, 0o700); err != nil {
		return false, err
	}
	data := placeholder(end-1, p.epoch)
	p.segments = []segment{{base: end, size: int64(len(data))}}
	return true, r.folder.replace(p.segmentPath(end), data)
}

// writeMetadata writes all that kfake reads beside the segments.
func (r *recovery) writeMetadata(p *partition) error {
	s := snapshot{End: p.end, Stable: p.end, Start: p.start, Epoch: p.epoch, Aborted: p.aborted}
	for _, segment := range p.segments {
		s.Segments = append(s.Segments, snapshotSegment{Base: segment.base, Size: segment.size})
	}
	if err := r.limiter.install(p, &s); err != nil {
		return err
	}
	if err := p.save(s); err != nil {
		return err
	}
	for _, segment := range p.segments {
		if err := r.writeIndex(p, segment); err != nil {
			return err
		}
	}
	return nil
}

// writeIndex makes a segment's index again, unless it has an entry for each batch. In little-endian order:
//
//	0         1          2              6        14                 15
//	| version | checksum | leader epoch | unused | in a transaction |
func (r *recovery) writeIndex(p *partition, s segment) error {
	const entryBytes = 15
	path := p.indexPath(s.base)
	if info, err := os.Stat(path); err == nil && info.Size() == s.batches*entryBytes {
		return nil
	}
	index := make([]byte, 0, s.batches*entryBytes)
	_, err := r.scanner.scan(p.segmentPath(s.base), s.size, func(b *batch) error {
		entry := [entryBytes]byte{0: formatVersion}
		binary.LittleEndian.PutUint32(entry[2:], uint32(b.PartitionLeaderEpoch))
		if b.inTransaction() {
			entry[14] = 1
		}
		entry[1] = byte(crc32.Checksum(entry[2:], castagnoli))
		index = append(index, entry[:]...)
		return nil
	})
	if err != nil {
		return err
	}
	if err := os.WriteFile(path, index, 0o600); err != nil {
		return errors.Join(err, ignoreMissing(os.Remove(path)))
	}
	return nil
}

// setAsideStrays takes out the folders of partitions that topics.json doesn't list. If such a topic were created,
// kfake would append to their files as if they were empty.
func (r *recovery) setAsideStrays(known map[string]bool) error {
	entries, err := os.ReadDir(r.folder.log("partitions"))
	if err != nil {
		return ignoreMissing(err)
	}
	for _, entry := range entries {
		if known[entry.Name()] || !entry.IsDir() {
			continue
		}
		dir := r.folder.log("partitions", entry.Name())
		files, err := os.ReadDir(dir)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(files, func(f os.DirEntry) bool { return filepath.Ext(f.Name()) == ".dat" }) {
			continue
		}
		aside, err := r.folder.damagedDir(entry.Name())
		if err != nil {
			return err
		}
		r.log.Error("set aside a partition of a topic that the broker doesn't know", "to", aside)
		if err := os.Rename(dir, filepath.Join(aside, entry.Name())); err != nil {
			return err
		}
	}
	return nil
}
