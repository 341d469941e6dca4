package schemas

import (
	"embed"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io/fs"
	"sync"

	"github.com/linkedin/goavro/v2"
	"github.com/twmb/avro"
)

//go:embed *.avsc
var files embed.FS

// maxBlockCount bounds one block of an array or a map. goavro allocates for a
// block's count before it reads an item, and allows 2³¹ of them by default.
const maxBlockCount = 1 << 16

// A writerSchema reads what producers wrote with one schema.
type writerSchema struct {
	codec *goavro.Codec
	root  *avro.SchemaNode
}

// writerSchemas holds the known schemas by fingerprint.
var writerSchemas = sync.OnceValue(func() map[uint64]writerSchema {
	goavro.MaxBlockCount = maxBlockCount
	known := make(map[uint64]writerSchema)
	names, _ := fs.Glob(files, "*") // What is embedded can be read.
	for _, name := range names {
		content, _ := files.ReadFile(name)
		text := string(content)
		codec, err := goavro.NewCodec(text)
		if err != nil {
			panic(err)
		}
		parsed := avro.MustParse(text)
		known[fingerprint(parsed)] = writerSchema{codec, parsed.Root()}
		// goavro's canonical form departs from the specification's where a field
		// has a logical type, so producers that use it send another fingerprint.
		known[codec.Rabin] = known[fingerprint(parsed)]
	}
	return known
})

// ToJSON returns a Kafka record's value as JSON. A value in Avro's
// single-object encoding is decoded, without the wrappers that Avro's own JSON
// puts around unions. Any other value is returned as it is.
func ToJSON(value []byte) ([]byte, error) {
	if len(value) < 2 || value[0] != 0xC3 || value[1] != 0x01 {
		return value, nil
	}
	header, body, err := avro.SingleObjectFingerprint(value)
	if err != nil {
		return nil, fmt.Errorf("malformed Avro: %w", err)
	}
	id := binary.LittleEndian.Uint64(header[:])
	writer, ok := writerSchemas()[id]
	if !ok {
		return nil, fmt.Errorf("no Avro schema has the fingerprint %016x; write with one of the .avsc files of Tideline", id)
	}
	native, rest, err := writer.codec.NativeFromBinary(body)
	if err != nil {
		return nil, fmt.Errorf("malformed Avro: %w", err)
	}
	if len(rest) > 0 {
		return nil, fmt.Errorf("malformed Avro: %d bytes follow the record", len(rest))
	}
	plain, err := unwrap(native, writer.root)
	if err != nil {
		return nil, err
	}
	return json.Marshal(plain)
}

func fingerprint(s *avro.Schema) uint64 {
	h := avro.NewRabin()
	h.Write(s.Canonical())
	return h.Sum64()
}
