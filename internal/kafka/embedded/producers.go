package embedded

import (
	"bytes"
	"encoding/json"
	"os"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

const windowsFile = "seq_windows.json"

// A producerEntry is an entry of pids.log.
type producerEntry struct {
	Type            string `json:"type"`
	ID              int64  `json:"pid"`
	Epoch           int16  `json:"epoch"`
	TransactionalID string `json:"txid,omitempty"`
}

// producers is what the folder says about those who write.
type producers struct {
	folder folder
	// epochs has the epoch of each transactional producer.
	epochs map[int64]int16
	// resuming has those whose open transaction kfake saved when it stopped, and will take up again.
	resuming map[int64]bool
	fenced   map[int64]bool
}

func (f folder) producers() (*producers, error) {
	ps := &producers{
		folder:   f,
		epochs:   make(map[int64]int16),
		resuming: make(map[int64]bool),
		fenced:   make(map[int64]bool),
	}
	err := ps.eachEntry(func(entry producerEntry, _ []byte) {
		if _, known := ps.epochs[entry.ID]; known || entry.TransactionalID != "" {
			ps.epochs[entry.ID] = entry.Epoch
		}
	})
	if err != nil {
		return nil, err
	}
	var session struct {
		Open []producerEntry `json:"inProgressTxns"`
	}
	if readJSON(f.log("session_state.json"), &session) != nil {
		return ps, nil // kfake will ignore it too.
	}
	for _, open := range session.Open {
		_, known := ps.epochs[open.ID]
		ps.resuming[open.ID] = known
	}
	return ps, nil
}

func (ps *producers) eachEntry(visit func(entry producerEntry, data []byte)) error {
	entries, err := ps.folder.readJournal(producersJournal)
	if err != nil {
		return err
	}
	for _, data := range entries {
		var entry producerEntry
		if err := json.Unmarshal(data, &entry); err != nil {
			return err
		}
		visit(entry, data)
	}
	return nil
}

// abortUnfinished ends the transactions that a crash left open in a partition, and reports whether there were any.
//
// kfake would abort them in memory only. The producer's next commit marker would then be the first that follows
// their records in the file, and commit them at the next start.
func (ps *producers) abortUnfinished(p *partition) (found bool, _ error) {
	var markers []byte
	offset := p.end
	for _, t := range p.open {
		if ps.resuming[t.Producer] {
			continue
		}
		if err := ps.fence(t); err != nil {
			return false, err
		}
		markers = append(markers, abortMarker(t, offset, p.epoch)...)
		offset++
	}
	if len(markers) == 0 {
		return false, nil
	}
	last := &p.segments[len(p.segments)-1]
	last.size += int64(len(markers))
	return true, appendTo(p.segmentPath(last.base), bytes.NewReader(markers))
}

// fence raises a producer's epoch, so that it can't go on with a transaction whose start was aborted.
func (ps *producers) fence(t transaction) error {
	if ps.fenced[t.Producer] {
		return nil
	}
	ps.fenced[t.Producer] = true
	entry, err := json.Marshal(producerEntry{
		Type:  "timeout",
		ID:    t.Producer,
		Epoch: max(t.epoch, ps.epochs[t.Producer]) + 1,
	})
	if err != nil {
		return err
	}
	return appendTo(ps.folder.log(producersJournal), bytes.NewReader(appendEntry(nil, entry)))
}

func abortMarker(t transaction, offset int64, leaderEpoch int32) []byte {
	key := kmsg.ControlRecordKey{Type: kmsg.ControlRecordKeyTypeAbort}
	r := kmsg.Record{Key: key.AppendTo(nil), Value: new(kmsg.EndTxnMarker).AppendTo(nil)}
	r.Length = int32(len(r.AppendTo(nil)) - 1) // All but the one byte of the length itself.
	now := time.Now().UnixMilli()
	return encode(kmsg.RecordBatch{
		FirstOffset:          offset,
		PartitionLeaderEpoch: leaderEpoch,
		Attributes:           transactionalBit | controlBit,
		FirstTimestamp:       now,
		MaxTimestamp:         now,
		ProducerID:           t.Producer,
		ProducerEpoch:        t.epoch,
		FirstSequence:        -1,
		NumRecords:           1,
		Records:              r.AppendTo(nil),
	})
}

// A window is a producer's last few batches in a partition, by which kfake tells a repeat.
type window struct {
	Producer  int64  `json:"pid"`
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	Batches   []struct {
		Offset int64 `json:"offset"`
	} `json:"entries"`
}

func (w window) newest() (offset int64) {
	for _, b := range w.Batches {
		offset = max(offset, b.Offset)
	}
	return offset
}

// prune keeps only the windows whose newest batch is one that matters, and the producers that still have a use.
//
// kfake puts a batch in the window before it writes it. If the write fails, it takes the producer's next try for a
// repeat, and acknowledges it without storing it. It also never forgets a producer. To drop a window is always safe
// for the log: kfake then takes whatever sequence comes next.
func (ps *producers) prune(matters func(id partitionID, offset int64) bool) error {
	path := ps.folder.log(windowsFile)
	active, err := ps.pruneWindows(path, matters)
	if err != nil {
		return ignoreMissing(os.Remove(path)) // That takes no room.
	}
	var journal []byte
	var isPruned bool
	err = ps.eachEntry(func(entry producerEntry, data []byte) {
		if _, isTransactional := ps.epochs[entry.ID]; isTransactional || active[entry.ID] {
			journal = appendEntry(journal, data)
		} else {
			isPruned = true
		}
	})
	if err != nil || !isPruned {
		return err
	}
	if err := ps.folder.replace(ps.folder.log(producersJournal), journal); !isOutOfRoom(err) {
		return err
	}
	return nil
}

func (ps *producers) pruneWindows(path string, matters func(partitionID, int64) bool) (map[int64]bool, error) {
	var file struct {
		Version int               `json:"version"`
		Windows []json.RawMessage `json:"windows"`
	}
	if err := readJSON(path, &file); err != nil {
		return nil, err
	}
	active := make(map[int64]bool)
	var kept []json.RawMessage
	for _, data := range file.Windows {
		var w window
		if err := json.Unmarshal(data, &w); err != nil {
			continue
		}
		if matters(partitionID{topic: w.Topic, number: w.Partition}, w.newest()) {
			kept = append(kept, data)
			active[w.Producer] = true
		}
	}
	if len(kept) == len(file.Windows) {
		return active, nil
	}
	file.Windows = kept
	data, err := json.Marshal(file)
	if err != nil {
		return nil, err
	}
	return active, ps.folder.replace(path, data)
}
