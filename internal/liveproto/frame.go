package liveproto

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// A frontend posts a [Request] to these paths, on the owner of a partition. Both answer 410 if events that it asks for
// are gone, and 421 if the node does not own the partition or has not read that far.
const (
	// StreamPath answers with the events of the frontend's leases, in frames, for as long as it owns the partition.
	StreamPath = "/internal/v1/stream"
	// HistoryPath answers with one frame, which has the events of the request's topics that are not ephemeral.
	HistoryPath = "/internal/v1/history"
)

// ErrGone reports events that are no longer kept.
var ErrGone = errors.New("the events are no longer kept")

// A Request asks for a partition's events from one position up to another.
type Request struct {
	Partition int32 `json:"partition"`
	// Frontend is the name in the caller's leases. Only a stream takes it, and only the history takes Topics.
	Frontend string   `json:"frontend,omitempty"`
	Topics   []string `json:"topics,omitempty"`
	From     int64    `json:"from"`
	// To is the first position that is not wanted, or zero for no limit.
	To int64 `json:"to,omitempty"`
	// Since, if not zero, stands in for From. It asks for whatever is still there of what was published from that time
	// on, in Unix nanoseconds.
	Since int64 `json:"since,omitempty"`
}

// SinceEver is the earliest time that [Request.Since] can ask for.
const SinceEver = 1

// A Frame holds events in order. In a stream, it also says that no others are due before Position.
//
//	length of the rest (4 bytes, big-endian) | position | (position | item)…
type Frame struct {
	Position int64
	Events   []Placed
}

// A Placed event is an item with its position.
type Placed struct {
	Position int64
	Item     string
}

const (
	// MaxFrameBytes bounds the items in a frame.
	MaxFrameBytes = 32 << 20
	// maxEncodedBytes leaves room for the positions and lengths of those items.
	maxEncodedBytes = 2 * MaxFrameBytes
	lengthBytes     = 4
)

// Append appends the frame, with its length in front.
func (f *Frame) Append(b []byte) []byte {
	start := len(b)
	b = append(b, make([]byte, lengthBytes)...)
	b = avrobin.AppendLong(b, f.Position)
	b = avrobin.AppendArray(b, f.Events, appendPlaced)
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-lengthBytes))
	return b
}

func appendPlaced(b []byte, event Placed) []byte {
	b = avrobin.AppendLong(b, event.Position)
	return avrobin.AppendString(b, event.Item)
}

// ReadFrame reads what [Frame.Append] wrote.
func ReadFrame(from io.Reader) (frame Frame, _ error) {
	var length uint32
	if err := binary.Read(from, binary.BigEndian, &length); err != nil {
		return Frame{}, err
	}
	if length > maxEncodedBytes {
		return Frame{}, avrobin.ErrMalformed
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(from, body); err != nil {
		return Frame{}, err
	}
	in := avrobin.NewReader(string(body))
	frame.Position = in.Long()
	frame.Events = avrobin.ReadArray(&in, readPlaced)
	return frame, in.End()
}

func readPlaced(in *avrobin.Reader) (event Placed) {
	event.Position = in.Long()
	event.Item = in.Text()
	return event
}
