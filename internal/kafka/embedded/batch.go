package embedded

import (
	"bufio"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// A segment is a file of record batches, one after another, as Kafka's protocol has them:
//
//	0              8        12             16      17    21                          61
//	| first offset | length | leader epoch | magic | CRC | the rest of the header    | records |
//
// The length counts what follows it, and the CRC covers what follows it.
const (
	lengthAt    = 8
	lengthEnd   = 12
	magicAt     = 16
	crcAt       = 17
	crcEnd      = 21
	headerBytes = 61

	magic = 2
)

// The bits of a batch's attributes.
const (
	codecBits        = 0x07
	appendTimeBit    = 0x08
	transactionalBit = 0x10
	controlBit       = 0x20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A batch is a record batch whose checksum is right.
type batch struct {
	kmsg.RecordBatch
	raw []byte
}

// end returns the offset that follows the batch.
func (b *batch) end() int64 { return b.FirstOffset + int64(b.LastOffsetDelta) + 1 }

// isMarker reports whether the batch ends a transaction.
func (b *batch) isMarker() bool { return b.Attributes&controlBit != 0 }

// inTransaction reports whether the batch holds records of a transaction.
func (b *batch) inTransaction() bool { return b.Attributes&transactionalBit != 0 && !b.isMarker() }

// commits reports whether a marker commits its transaction.
func (b *batch) commits() bool {
	var record kmsg.Record
	if err := record.ReadFrom(b.Records); err != nil {
		return false
	}
	var key kmsg.ControlRecordKey
	if err := key.ReadFrom(record.Key); err != nil {
		return false
	}
	return key.Type == kmsg.ControlRecordKeyTypeCommit
}

// declaredSize returns the size of the batch that starts with a header, as the header gives it.
func declaredSize(header []byte) int64 {
	return lengthEnd + int64(binary.BigEndian.Uint32(header[lengthAt:]))
}

// parse reads the batch at the start of data, and reports whether it is whole and sound.
func (b *batch) parse(data []byte) bool {
	if len(data) < headerBytes || data[magicAt] != magic {
		return false
	}
	size := declaredSize(data)
	if size < headerBytes || size > int64(len(data)) {
		return false
	}
	b.raw = data[:size]
	if binary.BigEndian.Uint32(b.raw[crcAt:]) != crc32.Checksum(b.raw[crcEnd:], castagnoli) {
		return false
	}
	return b.ReadFrom(b.raw) == nil
}

// encode returns the bytes of a batch, with its magic, length and CRC filled in.
func encode(b kmsg.RecordBatch) []byte {
	b.Magic = magic
	b.Length = int32(headerBytes - lengthEnd + len(b.Records))
	raw := b.AppendTo(make([]byte, 0, headerBytes+len(b.Records)))
	binary.BigEndian.PutUint32(raw[crcAt:], crc32.Checksum(raw[crcEnd:], castagnoli))
	return raw
}

// placeholder returns a batch that takes up one offset and has no records. Apache Kafka's compaction leaves such
// batches too, so every client steps over them.
func placeholder(offset int64, epoch int32) []byte {
	return encode(kmsg.RecordBatch{
		FirstOffset:          offset,
		PartitionLeaderEpoch: epoch,
		ProducerID:           -1,
		ProducerEpoch:        -1,
		FirstSequence:        -1,
	})
}

// errEnough ends a scan early, and is no failure.
var errEnough = errors.New("enough")

// A scanner reads segments, and holds no more than a batch at a time.
type scanner struct {
	reader *bufio.Reader
	buffer []byte
}

func newScanner() *scanner { return &scanner{reader: bufio.NewReaderSize(nil, 256<<10)} }

// scan visits the batches in the first size bytes of a file, up to the first one that is not sound. It returns the
// bytes that the sound ones take. A batch is valid only during its visit.
func (s *scanner) scan(path string, size int64, visit func(*batch) error) (sound int64, _ error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	s.reader.Reset(file)
	var b batch
	for size-sound >= headerBytes {
		header, err := s.reader.Peek(headerBytes)
		if err != nil {
			return sound, err
		}
		length := declaredSize(header)
		if length > size-sound {
			break
		}
		if length > int64(len(s.buffer)) {
			s.buffer = make([]byte, length)
		}
		if _, err := io.ReadFull(s.reader, s.buffer[:length]); err != nil {
			return sound, err
		}
		if !b.parse(s.buffer[:length]) {
			break
		}
		if err := visit(&b); err != nil {
			return sound, err
		}
		sound += length
	}
	return sound, nil
}
