package embedded

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// maxInflatedBytes is the most that a batch may hold for compaction to look inside it.
const maxInflatedBytes = 64 << 20

var errUnreadable = errors.New("the records of the batch can't be read")

// A record is one of a batch, with its own offset and time.
type record struct {
	offset    int64
	time      int64
	key       []byte
	tombstone bool
	// body is the key, the value and the headers, as they were encoded.
	body []byte
}

var (
	decompressor = kgo.DefaultDecompressor()

	zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
		return zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxInflatedBytes), zstd.WithDecoderConcurrency(1))
	})
)

// inflate undoes a batch's compression. franz-go's decompressor allows 2 GiB, so it gets only the codecs that can't
// come near that.
func inflate(b *batch) ([]byte, error) {
	switch codec := kgo.CompressionCodecType(b.Attributes & codecBits); codec {
	case kgo.CodecZstd:
		decoder, err := zstdDecoder()
		if err != nil {
			return nil, err
		}
		return decoder.DecodeAll(b.Records, nil)
	case kgo.CodecGzip:
		reader, err := gzip.NewReader(bytes.NewReader(b.Records))
		if err != nil {
			return nil, err
		}
		return io.ReadAll(io.LimitReader(reader, maxInflatedBytes)) // What is cut short fails to decode.
	case kgo.CodecNone, kgo.CodecSnappy, kgo.CodecLz4:
		return decompressor.Decompress(b.Records, codec)
	case kgo.CodecError:
	}
	return nil, errUnreadable
}

// decode returns all the records of a batch, and the bytes that they take without compression.
func decode(b *batch) (records []record, size int, _ error) {
	data, err := inflate(b)
	if err != nil {
		return nil, 0, err
	}
	all := kbin.Reader{Src: data}
	for len(all.Src) > 0 {
		fields := kbin.Reader{Src: all.VarintBytes()}
		fields.Int8() // A record's attributes are unused.
		var r record
		r.time = b.FirstTimestamp + fields.Varlong()
		r.offset = b.FirstOffset + int64(fields.Varint())
		r.body = fields.Src
		r.key = fields.VarintBytes()
		r.tombstone = fields.VarintBytes() == nil
		if !fields.Ok() || r.offset < b.FirstOffset || r.offset >= b.end() {
			return nil, 0, errUnreadable
		}
		records = append(records, r)
	}
	if len(records) != int(b.NumRecords) {
		return nil, 0, errUnreadable
	}
	return records, len(data), nil
}

// packBytes is the size, before compression, at which a packer starts another batch.
const packBytes = 64 << 10

// A packer writes records as batches.
type packer struct {
	out io.Writer
	// span is how far the date of a record may be from that of the first in its batch.
	span time.Duration

	header      kmsg.RecordBatch
	records     []byte
	compressors map[kgo.CompressionCodecType]kgo.Compressor
	compressed  bytes.Buffer
}

func newPacker() (*packer, error) {
	p := &packer{compressors: make(map[kgo.CompressionCodecType]kgo.Compressor)}
	for id, codec := range map[kgo.CompressionCodecType]kgo.CompressionCodec{
		kgo.CodecGzip:   kgo.GzipCompression(),
		kgo.CodecSnappy: kgo.SnappyCompression(),
		kgo.CodecLz4:    kgo.Lz4Compression(),
		kgo.CodecZstd:   kgo.ZstdCompression(),
	} {
		compressor, err := kgo.DefaultCompressor(codec)
		if err != nil {
			return nil, err
		}
		p.compressors[id] = compressor
	}
	return p, nil
}

// add appends a record of a batch. The caller flushes between batches that must stay apart.
func (p *packer) add(from *batch, r record) error {
	if p.header.NumRecords > 0 && !p.fits(from, r) {
		if err := p.flush(); err != nil {
			return err
		}
	}
	if p.header.NumRecords == 0 {
		p.begin(from, r)
	}
	h := &p.header
	// A producer leaves small batches uncompressed, so any codec that it used is taken for all.
	codec := max(h.Attributes&codecBits, from.Attributes&codecBits)
	h.Attributes = h.Attributes&^codecBits | codec
	h.LastOffsetDelta = int32(r.offset - h.FirstOffset)
	h.MaxTimestamp = max(h.MaxTimestamp, r.time)
	h.NumRecords++

	prefix := make([]byte, 1, 1+2*binary.MaxVarintLen64)
	prefix = binary.AppendVarint(prefix, r.time-h.FirstTimestamp)
	prefix = binary.AppendVarint(prefix, r.offset-h.FirstOffset)
	p.records = binary.AppendVarint(p.records, int64(len(prefix)+len(r.body)))
	p.records = append(p.records, prefix...)
	p.records = append(p.records, r.body...)
	return nil
}

// fits reports whether a record can join the open batch.
func (p *packer) fits(from *batch, r record) bool {
	later := r.time - p.header.FirstTimestamp
	return len(p.records) < packBytes &&
		from.PartitionLeaderEpoch == p.header.PartitionLeaderEpoch &&
		r.offset-p.header.FirstOffset < math.MaxInt32 &&
		-p.span.Milliseconds() < later && later < p.span.Milliseconds()
}

func (p *packer) begin(from *batch, first record) {
	p.header = kmsg.RecordBatch{
		FirstOffset:          first.offset,
		PartitionLeaderEpoch: from.PartitionLeaderEpoch,
		FirstTimestamp:       first.time,
		MaxTimestamp:         first.time,
		ProducerID:           -1,
		ProducerEpoch:        -1,
		FirstSequence:        -1,
	}
	if from.inTransaction() {
		p.header.Attributes = transactionalBit
		p.header.ProducerID = from.ProducerID
		p.header.ProducerEpoch = from.ProducerEpoch
	}
}

// copy writes a batch as it is, after the open one.
func (p *packer) copy(b *batch) error {
	if err := p.flush(); err != nil {
		return err
	}
	_, err := p.out.Write(b.raw)
	return err
}

// flush writes the open batch, if there is one.
func (p *packer) flush() error {
	if p.header.NumRecords == 0 {
		return nil
	}
	b := p.header
	b.Records = p.records
	p.reset()
	if compressor := p.compressors[kgo.CompressionCodecType(b.Attributes&codecBits)]; compressor != nil {
		p.compressed.Reset()
		compressed, codec := compressor.Compress(&p.compressed, b.Records)
		if codec == kgo.CodecError {
			return errors.New("could not compress a batch")
		}
		b.Records = compressed
	}
	_, err := p.out.Write(encode(b))
	return err
}

// reset forgets the open batch.
func (p *packer) reset() {
	p.header = kmsg.RecordBatch{}
	p.records = p.records[:0]
}
