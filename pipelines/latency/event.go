package latency

import (
	"cmp"
	"encoding/json"
	"maps"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
	"github.com/tideline-feed/tideline/schemas"
)

// An event is a start or an end as an item. It carries all that its flow's declaration says of it.
type event struct {
	flow string
	// key is a hash of the flow and the key, and recipient one of the recipient, or 0.
	key, recipient uint64
	end            bool
	time, timeout  int64 // Microseconds, like all times here.
	// dimensions is a JSON object with sorted names, or empty.
	dimensions string
}

func (e *event) append(b []byte) []byte {
	b = avrobin.AppendLong(avrobin.AppendLong(avrobin.AppendString(b, e.flow), int64(e.key)), int64(e.recipient))
	return avrobin.AppendString(avrobin.AppendLong(avrobin.AppendLong(avrobin.AppendBool(b, e.end), e.time), e.timeout), e.dimensions)
}

func readEvent(r *avrobin.Reader) event {
	return event{r.Text(), uint64(r.Long()), uint64(r.Long()), r.Bool(), r.Long(), r.Long(), r.Text()}
}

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

// joinDimensions adds to a start's those that only its end has.
func joinDimensions(start, end string) string {
	if start == "" || end == "" || start == end {
		return cmp.Or(start, end)
	}
	joined := decodeDimensions(end)
	maps.Copy(joined, decodeDimensions(start))
	return encodeDimensions(joined)
}

func (n *Node) translate(in *processor.Input) error {
	own := in.Topic == n.config.Kafka.Name(kafka.Tracking)
	if !own && (in.Value == nil || n.config.Now().Sub(in.Time) > kept) {
		return nil // A team's topic has tombstones, and a past, for reasons of its own.
	}
	data, err := in.JSON()
	if err != nil {
		return err
	}
	if own {
		t, err := validate.Tracking(data)
		if err == nil {
			n.emit(in, &t)
		}
		return err
	}
	for _, f := range n.config.Flows.All() {
		for i, source := range []*flow.Source{f.Start, f.End} {
			if source != nil && kafka.Matches(source.Topic, in.Topic) {
				t, refused := read(source, data)
				t.Flow = f.Name
				t.Stage = []schemas.Stage{schemas.Start, schemas.End}[i]
				err = cmp.Or(err, refused)
				if refused == nil {
					n.emit(in, &t)
				}
			}
		}
	}
	return err
}

func read(s *flow.Source, data []byte) (t schemas.Tracking, err error) {
	field := func(path string) string {
		if path == "" || err != nil {
			return ""
		}
		value, failed := validate.Field(data, path)
		err = failed
		return value
	}
	t.Key = field(s.Key)
	t.Recipient = field(s.Recipient)
	t.Dimensions = make(map[string]string)
	for name, path := range s.Dimensions {
		t.Dimensions[name] = field(path)
	}
	if text := field(s.Time); err == nil && s.Time != "" {
		t.Time, err = validate.ParseTime(text)
		if err != nil {
			err = validate.Refuse(s.Time, "%v", err)
		}
	}
	return t, cmp.Or(err, validate.CheckName(s.Key, t.Key))
}

func (n *Node) emit(in *processor.Input, t *schemas.Tracking) {
	e := event{
		flow:       t.Flow,
		key:        xxhash.Sum64String(t.Flow)*31 + xxhash.Sum64String(t.Key),
		end:        t.Stage == schemas.End,
		time:       cmp.Or(t.Time, in.Time).UnixMicro(),
		timeout:    n.config.Timeout.Microseconds(),
		dimensions: encodeDimensions(t.Dimensions),
	}
	f, declared := n.config.Flows.Get(t.Flow)
	if declared && f.Timeout != 0 {
		e.timeout = time.Duration(f.Timeout).Microseconds()
	}
	if e.end && t.Recipient != "" && (!declared || f.Ends == "many") {
		e.recipient = xxhash.Sum64String(t.Recipient)
	}
	in.Emit(t.Key, e.append(make([]byte, 0, 96)))
}
