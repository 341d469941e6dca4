package avro

import (
	"errors"
	"io"

	twmb "github.com/twmb/avro"
	"github.com/twmb/avro/ocf"
)

// ContainerMagic starts a container file.
const ContainerMagic = "Obj\x01"

// maxBlockBytes bounds one block of a container, as stored and as inflated.
const maxBlockBytes = 64 << 20

// A Container is a file of records, in any of Avro's usual codecs. goavro's reader lacks zstd and any bound on a block.
// A container belongs to one goroutine.
type Container struct {
	*Schema
	reader *ocf.Reader
}

// OpenContainer reads a file's header. The caller closes the container.
func OpenContainer(file io.Reader) (*Container, error) {
	reader, err := ocf.NewReader(file,
		ocf.WithMaxBlockBytes(maxBlockBytes),
		ocf.WithMaxDecompressedBlockBytes(maxBlockBytes),
		ocf.WithDecodeOpts(twmb.TaggedUnions()),
	)
	if err != nil {
		return nil, err
	}
	schema, err := newSchema(reader.Schema())
	if err != nil {
		return nil, errors.Join(err, reader.Close())
	}
	return &Container{Schema: schema, reader: reader}, nil
}

// Next returns the next record for [Schema.JSON], so that it reads exactly as it would from Kafka, or [io.EOF].
func (c *Container) Next() ([]byte, error) {
	var record any
	if err := c.reader.Decode(&record); err != nil {
		return nil, err
	}
	return c.parsed.Encode(record)
}

// Close releases the codec.
func (c *Container) Close() error { return c.reader.Close() }
