package broker

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A client gets a cursor as base64url without padding. Inside is Avro's binary encoding of:
//
//	long        cursorFormat
//	string × 3  the model, the experiment and the arm
//	long        now
//	bool        pastRanked
//	string      the hashes of what has been seen
//	array       the resume points, each as: string partitions (empty for all), long time, string key
//
// The CRC-32 of all that follows, big-endian. It catches a cursor that was cut short or mangled. It is no signature: a
// client can read a cursor and forge one. So a cursor holds nothing that the viewer may not know, and grants nothing.
const cursorFormat = 1

var errCursor = validate.Refuse("cursor", "is not one that this server gave out; pass a page's next unchanged")

func (c *cursor) encode(seen query.Seen) []byte {
	b := make([]byte, 0, 256)
	b = avrobin.AppendLong(b, cursorFormat)
	b = avrobin.AppendString(b, c.choice.model)
	b = avrobin.AppendString(b, c.choice.experiment)
	b = avrobin.AppendString(b, c.choice.arm)
	b = avrobin.AppendLong(b, c.now)
	b = avrobin.AppendBool(b, c.pastRanked)
	b = avrobin.AppendString(b, seen.Encode())
	return avrobin.AppendArray(b, c.resumePoints, appendResumePoint)
}

func appendResumePoint(b []byte, point resumePoint) []byte {
	var partitions string
	if point.partitions != entity.Everywhere {
		partitions = point.partitions.String()
	}
	b = avrobin.AppendString(b, partitions)
	b = avrobin.AppendLong(b, point.before.Time)
	return avrobin.AppendString(b, point.before.Key)
}

// appendCursorText appends an encoded cursor as a client gets it.
func appendCursorText(dst, encoded []byte) []byte {
	checked := binary.BigEndian.AppendUint32(encoded, crc32.ChecksumIEEE(encoded))
	return base64.RawURLEncoding.AppendEncode(dst, checked)
}

// parseCursorText undoes [appendCursorText].
func parseCursorText(text string) (encoded []byte, ok bool) {
	checked, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(checked) < crc32.Size {
		return nil, false
	}
	encoded = checked[:len(checked)-crc32.Size]
	return encoded, crc32.ChecksumIEEE(encoded) == binary.BigEndian.Uint32(checked[len(encoded):])
}

func decodeCursor(text string) (cursor, query.Seen, error) {
	encoded, ok := parseCursorText(text)
	if !ok {
		return cursor{}, nil, errCursor
	}
	in := avrobin.NewReader(string(encoded))
	format := in.Long()
	c := cursor{
		choice:     choice{model: in.Text(), experiment: in.Text(), arm: in.Text()},
		now:        in.Long(),
		pastRanked: in.Bool(),
	}
	seen, ok := query.DecodeSeen(in.Text())
	if !ok || format != cursorFormat || c.choice.model == "" || len(seen) > maxSeen {
		return cursor{}, nil, errCursor
	}
	c.resumePoints, ok = readResumePoints(&in)
	if !ok || in.End() != nil {
		return cursor{}, nil, errCursor
	}
	return c, seen, nil
}

// readResumePoints also checks that they cover each partition once.
func readResumePoints(in *avrobin.Reader) (points []resumePoint, ok bool) {
	var covered entity.PartitionSet
	for left := int64(0); in.More(&left); {
		point := resumePoint{partitions: entity.Everywhere}
		if text := in.Text(); text != "" {
			if err := point.partitions.UnmarshalText([]byte(text)); err != nil {
				return nil, false
			}
		}
		point.before = entry.Position{Time: in.Long(), Key: entry.Key(in.Text())}
		overlaps := !covered.Within(point.partitions).Empty()
		if point.partitions.Empty() || overlaps || len(points) == maxResumePoints {
			return nil, false
		}
		points = append(points, point)
		covered = covered.With(point.partitions)
	}
	return points, covered == entity.Everywhere
}
