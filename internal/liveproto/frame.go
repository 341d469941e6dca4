package liveproto

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// A frontend calls these on the owner of a partition. Both answer 410 if events that it asks for are gone.
const (
	// StreamPath takes a [Request] with no topics, and answers with frames for as long as it owns the partition.
	StreamPath = "/internal/v1/stream"
	// HistoryPath answers with one frame.
	HistoryPath = "/internal/v1/history"
)

// ErrGone reports events that are no longer kept.
var ErrGone = errors.New("the events are no longer kept")

// A Request asks for a partition's events from one position up to another.
type Request struct {
	Partition int32    `json:"partition"`
	Frontend  string   `json:"frontend,omitempty"`
	Topics    []string `json:"topics,omitempty"`
	From      int64    `json:"from"`
	// To is zero for no limit.
	To int64 `json:"to,omitempty"`
	// Since, if not zero, stands in for From: it asks for whatever is kept that was published from then on.
	Since int64 `json:"since,omitempty"`
}

// A Frame holds events in order, and says that no others are due before Position.
type Frame struct {
	Position int64
	Events   []Placed
}

// A Placed event is an item with its position.
type Placed struct {
	Position int64
	Item     string
}

// MaxFrameBytes bounds the items in a frame.
const MaxFrameBytes = 32 << 20

// Append appends the frame, with its length in front.
func (f *Frame) Append(b []byte) []byte {
	start := len(b)
	b = avrobin.AppendArray(avrobin.AppendLong(append(b, 0, 0, 0, 0), f.Position), f.Events, func(b []byte, e Placed) []byte {
		return avrobin.AppendString(avrobin.AppendLong(b, e.Position), e.Item)
	})
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-4))
	return b
}

// ReadFrame reads what [Frame.Append] wrote.
func ReadFrame(in io.Reader) (Frame, error) {
	var size uint32
	if err := binary.Read(in, binary.BigEndian, &size); err != nil {
		return Frame{}, err
	} else if size > 2*MaxFrameBytes {
		return Frame{}, avrobin.ErrMalformed
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(in, body); err != nil {
		return Frame{}, err
	}
	r := avrobin.NewReader(string(body))
	f := Frame{r.Long(), avrobin.ReadArray(&r, func(r *avrobin.Reader) Placed { return Placed{r.Long(), r.Text()} })}
	return f, r.End()
}
