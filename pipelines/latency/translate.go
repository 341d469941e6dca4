package latency

import (
	"cmp"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
	"github.com/tideline-feed/tideline/schemas"
)

// translate is the shuffle's step, from a producer's record to events.
func (n *Node) translate(in *processor.Input) error {
	if in.Topic == n.config.Kafka.Name(kafka.Tracking) {
		return n.translateTracking(in)
	}
	return n.translateDeclared(in)
}

func (n *Node) translateTracking(in *processor.Input) error {
	data, err := in.JSON()
	if err != nil {
		return err
	}
	tracked, err := validate.Tracking(data)
	if err != nil {
		return err
	}
	n.emit(in, &tracked)
	return nil
}

// translateDeclared takes a record of a team's own topic. It may be a start or an end of several flows. If some of
// them can't read it, the others still get their events, and the first reason is returned.
func (n *Node) translateDeclared(in *processor.Input) error {
	if in.Value == nil || n.config.Now().Sub(in.Time) > retention {
		return nil // A team's topic has tombstones, and a past, for reasons of its own.
	}
	data, err := in.JSON()
	if err != nil {
		return err
	}
	var firstRefusal error
	emitFrom := func(source *flow.Source, name string, stage schemas.Stage) {
		if source == nil || !kafka.Matches(source.Topic, in.Topic) {
			return
		}
		tracked, err := extract(source, data)
		if err != nil {
			if firstRefusal == nil {
				firstRefusal = err
			}
			return
		}
		tracked.Flow = name
		tracked.Stage = stage
		n.emit(in, &tracked)
	}
	for _, declared := range n.config.Flows.All() {
		emitFrom(declared.Start, declared.Name, schemas.Start)
		emitFrom(declared.End, declared.Name, schemas.End)
	}
	return firstRefusal
}

// extract reads from a record the fields that a source has paths for.
func extract(source *flow.Source, data []byte) (schemas.Tracking, error) {
	fields := fieldReader{data: data}
	tracked := schemas.Tracking{
		Key:        fields.read(source.Key),
		Recipient:  fields.read(source.Recipient),
		Dimensions: make(map[string]string),
	}
	for name, path := range source.Dimensions {
		tracked.Dimensions[name] = fields.read(path)
	}
	timeText := fields.read(source.Time)
	if fields.err != nil {
		return schemas.Tracking{}, fields.err
	}
	if source.Time != "" {
		at, err := validate.ParseTime(timeText)
		if err != nil {
			return schemas.Tracking{}, validate.Refuse(source.Time, "%v", err)
		}
		tracked.Time = at
	}
	return tracked, validate.CheckName(source.Key, tracked.Key)
}

// A fieldReader reads fields of one JSON record, up to its first error.
type fieldReader struct {
	data []byte
	err  error
}

// read returns "" for an empty path.
func (r *fieldReader) read(path string) string {
	if path == "" || r.err != nil {
		return ""
	}
	value, err := validate.Field(r.data, path)
	r.err = err
	return value
}

// emit applies the flow's declaration, if it has one, and sends the event to its key's partition.
func (n *Node) emit(in *processor.Input, tracked *schemas.Tracking) {
	e := event{
		flow:       tracked.Flow,
		key:        xxhash.Sum64String(tracked.Flow)*31 + xxhash.Sum64String(tracked.Key),
		end:        tracked.Stage == schemas.End,
		time:       cmp.Or(tracked.Time, in.Time).UnixMicro(),
		timeout:    n.config.Timeout.Microseconds(),
		dimensions: encodeDimensions(tracked.Dimensions),
	}
	manyEnds := true
	if declared, ok := n.config.Flows.Get(tracked.Flow); ok {
		manyEnds = declared.Ends == "many"
		if declared.Timeout != 0 {
			e.timeout = time.Duration(declared.Timeout).Microseconds()
		}
	}
	if e.end && manyEnds && tracked.Recipient != "" {
		e.recipient = xxhash.Sum64String(tracked.Recipient)
	}
	in.Emit(tracked.Key, e.append(make([]byte, 0, 96)))
}
