package embedded

import (
	"encoding/binary"
	"encoding/json"
	"hash/crc32"
	"os"
)

// groups.log and pids.log are journals: files of JSON entries, to which kfake appends. In little-endian order:
//
//	0        4     8         10
//	| length | CRC | version | JSON |
//
// The length counts the version and the JSON, and the CRC covers both.
const (
	entryCRCAt     = 4
	entryVersionAt = 8
	entryJSONAt    = 10

	groupsJournal    = "groups.log"
	producersJournal = "pids.log"
)

// splitJournal returns the JSON of each entry before the first that is not sound, and the bytes that those take.
func splitJournal(data []byte) (entries [][]byte, sound int) {
	for rest := data; len(rest) >= entryJSONAt; rest = data[sound:] {
		size := entryVersionAt + int(binary.LittleEndian.Uint32(rest))
		if size < entryJSONAt || size > len(rest) {
			break
		}
		if binary.LittleEndian.Uint32(rest[entryCRCAt:]) != crc32.Checksum(rest[entryVersionAt:size], castagnoli) {
			break
		}
		entries = append(entries, rest[entryJSONAt:size])
		sound += size
	}
	return entries, sound
}

func appendEntry(journal, entry []byte) []byte {
	covered := append(binary.LittleEndian.AppendUint16(nil, formatVersion), entry...)
	journal = binary.LittleEndian.AppendUint32(journal, uint32(len(covered)))
	journal = binary.LittleEndian.AppendUint32(journal, crc32.Checksum(covered, castagnoli))
	return append(journal, covered...)
}

func (f folder) readJournal(name string) ([][]byte, error) {
	data, err := os.ReadFile(f.log(name))
	entries, _ := splitJournal(data)
	return entries, ignoreMissing(err)
}

// trimJournals cuts off an entry that was written in part, and returns the bytes that it cut. kfake would append
// after such an entry, and yet never read past it.
func (f folder) trimJournals() (cut int, _ error) {
	for _, name := range []string{groupsJournal, producersJournal} {
		data, err := os.ReadFile(f.log(name))
		if ignoreMissing(err) != nil {
			return cut, err
		}
		_, sound := splitJournal(data)
		if sound == len(data) {
			continue
		}
		if err := os.Truncate(f.log(name), int64(sound)); err != nil {
			return cut, err
		}
		cut += len(data) - sound
	}
	return cut, nil
}

// commits holds the committed offsets, by topic, then by group, and then by partition.
type commits map[string]map[string]map[int32]int64

func (f folder) commits() (commits, error) {
	entries, err := f.readJournal(groupsJournal)
	if err != nil {
		return nil, err
	}
	all := make(commits)
	for _, data := range entries {
		var entry struct {
			Type      string `json:"type"`
			Group     string `json:"g"`
			Topic     string `json:"t"`
			Partition int32  `json:"p"`
			Offset    int64  `json:"o"`
		}
		if err := json.Unmarshal(data, &entry); err != nil {
			return nil, err
		}
		switch entry.Type {
		case "commit":
			all.of(entry.Topic, entry.Group)[entry.Partition] = entry.Offset
		case "delete":
			delete(all.of(entry.Topic, entry.Group), entry.Partition)
		}
	}
	return all, nil
}

func (c commits) of(topic, group string) map[int32]int64 {
	if c[topic] == nil {
		c[topic] = make(map[string]map[int32]int64)
	}
	if c[topic][group] == nil {
		c[topic][group] = make(map[int32]int64)
	}
	return c[topic][group]
}

// positions returns how far in a partition each group is that reads its topic.
func (c commits) positions(id partitionID) (offsets []int64) {
	for _, group := range c[id.topic] {
		if len(group) > 0 {
			offsets = append(offsets, group[id.number])
		}
	}
	return offsets
}
