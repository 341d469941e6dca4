package latency

import (
	"cmp"
	"encoding/json"
	"maps"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// An event is an item of the keyed topic: a start or an end. It carries all that its flow's declaration says of it,
// so a join that replays it does the same again, whatever has been declared since.
//
//	flow | key | recipient | end | time | timeout | dimensions
type event struct {
	flow string
	// key is a hash of the flow and the key.
	key uint64
	// recipient is a hash of an end's recipient, or 0.
	recipient uint64
	end       bool
	// time and timeout are in microseconds, like all times in this package that are plain numbers.
	time, timeout int64
	// dimensions is a JSON object with sorted names, or empty.
	dimensions string
}

func (e *event) append(b []byte) []byte {
	b = avrobin.AppendString(b, e.flow)
	b = avrobin.AppendLong(b, int64(e.key))
	b = avrobin.AppendLong(b, int64(e.recipient))
	b = avrobin.AppendBool(b, e.end)
	b = avrobin.AppendLong(b, e.time)
	b = avrobin.AppendLong(b, e.timeout)
	return avrobin.AppendString(b, e.dimensions)
}

// readEvent leaves it to the caller to ask the reader whether it has failed.
func readEvent(in *avrobin.Reader) event {
	return event{
		flow:       in.Text(),
		key:        uint64(in.Long()),
		recipient:  uint64(in.Long()),
		end:        in.Bool(),
		time:       in.Long(),
		timeout:    in.Long(),
		dimensions: in.Text(),
	}
}

// encodeDimensions gives equal dimensions equal text, so that the text can be a map's key.
func encodeDimensions(dimensions map[string]string) string {
	if len(dimensions) == 0 {
		return ""
	}
	text, _ := json.Marshal(dimensions) // Strings always marshal.
	return string(text)
}

func decodeDimensions(text string) map[string]string {
	dimensions := make(map[string]string)
	_ = json.Unmarshal([]byte(text), &dimensions) // Empty text is none.
	return dimensions
}

// joinDimensions adds to a start's dimensions those that only its end has.
func joinDimensions(start, end string) string {
	if start == "" || end == "" || start == end {
		return cmp.Or(start, end)
	}
	joined := decodeDimensions(end)
	maps.Copy(joined, decodeDimensions(start))
	return encodeDimensions(joined)
}
