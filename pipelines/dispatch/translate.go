package dispatch

import (
	"encoding/json"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/internal/tracking"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
	"github.com/tideline-feed/tideline/schemas"
)

// untracked stands in for the flow of an event whose latency is not measured.
const untracked = ""

// translate turns a record of the events topic or the presence topic into an event.
func (d *Dispatcher) translate(in *processor.Input) error {
	if in.Topic == d.config.Kafka.Name(kafka.Presence) {
		return d.translatePresence(in)
	}
	return d.translatePublished(in)
}

func (d *Dispatcher) translatePublished(in *processor.Input) error {
	data, err := in.JSON()
	if err != nil {
		return err
	}
	published, err := validate.Event(data)
	if err != nil {
		return err
	}
	event := liveproto.Event{
		Topic:     published.Topic,
		Data:      string(published.Data),
		Ephemeral: published.Ephemeral,
		Time:      in.Time.UnixNano(),
	}
	d.emit(in, event, tracking.Realtime)
	return nil
}

// A presenceRecord is a value of the presence topic: the fields that subscribers get, and one more.
type presenceRecord struct {
	schemas.Presence
	// Quiet is set if it changes nothing that others can see.
	Quiet bool `json:"quiet"`
}

// translatePresence makes the event from the stored change, so that no crash can leave one without the other.
func (d *Dispatcher) translatePresence(in *processor.Input) error {
	if in.Value == nil {
		return nil // A member who was long absent has been forgotten.
	}
	var record presenceRecord
	if err := json.Unmarshal(in.Value, &record); err != nil {
		return err
	}
	if record.Quiet {
		return nil
	}
	data, err := validate.Marshal(record.Presence)
	if err != nil {
		return err
	}
	event := liveproto.Event{Topic: "presence:" + string(in.Key), Data: string(data)}
	flow := untracked
	if record.Online && record.LastSeen != nil {
		// The measurement starts at the heartbeat that has brought the member online.
		event.Time = record.LastSeen.UnixNano()
		flow = tracking.Presence
	}
	d.emit(in, event, flow)
	return nil
}

// emit sends an event on to the keyed topic, and decides whether it is sampled in a flow.
func (d *Dispatcher) emit(in *processor.Input, event liveproto.Event, flow string) {
	if flow != untracked {
		if key := d.config.Tracker.Sample(flow, int64(in.Origin.Source), in.Origin.Sequence); key != 0 {
			event.Flow = flow
			event.Key = key
		}
	}
	in.Emit(event.Topic, event.Append(make([]byte, 0, 256)))
}
