package presence

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
	"github.com/tideline-feed/tideline/schemas"
)

// A signal is an item of the keyed topic: a heartbeat, or a member's choice to hide or to show their presence.
//
//	member | action | time
type signal struct {
	member string
	action action
	// at is when Kafka got the record, in Unix milliseconds like all times in this package.
	at int64
}

// An action is what a signal says. The numbers are stored.
type action int

const (
	heartbeat action = iota
	hide
	show
)

const actionCount = int(show) + 1

// translate is the shuffle's step, from a producer's record to a signal.
func translate(in *processor.Input) error {
	data, err := in.JSON()
	if err != nil {
		return err
	}
	parsed, err := validate.Heartbeat(data)
	if err != nil {
		return err
	}
	s := signal{member: parsed.Member, action: actionOf(parsed.Hidden), at: in.Arrival.UnixMilli()}
	in.Emit(s.member, s.append(make([]byte, 0, 64)))
	return nil
}

// actionOf takes a record's field "hidden", which a plain heartbeat lacks.
func actionOf(hidden *bool) action {
	switch {
	case hidden == nil:
		return heartbeat
	case *hidden:
		return hide
	default:
		return show
	}
}

func (s signal) append(b []byte) []byte {
	b = avrobin.AppendString(b, s.member)
	b = avrobin.AppendLong(b, int64(s.action))
	return avrobin.AppendLong(b, s.at)
}

func readSignal(item keyed.Item) (signal, error) {
	in := avrobin.NewReader(item.Data)
	var s signal
	s.member = in.Text()
	s.action = action(in.Index(actionCount))
	s.at = in.Long()
	if err := in.End(); err != nil {
		return signal{}, fmt.Errorf("an item is not a heartbeat: %w", err)
	}
	return s, nil
}

// A choice is a member's decision to hide or to show their presence.
type choice struct {
	at int64
	// sequence is that of the signal's origin. It orders the choices of one millisecond.
	sequence int64
	hidden   bool
	// seen is the last-seen time that others are told while the member hides.
	seen int64
}

func choiceOf(s signal, item keyed.Item) choice {
	return choice{at: s.at, sequence: item.Origin.Sequence, hidden: s.action == hide}
}

// overturns reports whether a choice is later than the last one, which may be nil, and differs from it.
// A choice that is being read again never does.
func (c choice) overturns(last *choice) bool {
	switch {
	case last == nil:
		return c.hidden // Members show their presence by default.
	case c.hidden == last.hidden:
		return false
	case c.at == last.at:
		return c.sequence > last.sequence
	default:
		return c.at > last.at
	}
}

// A change is a record of the presence topic, which is also the changelog. Its key is the member.
type change struct {
	Member string `json:"member"`
	schemas.Presence
	Hidden bool `json:"hidden,omitempty"`
	// Chosen and Sequence are the time and the sequence of the member's last choice, if they have made one.
	Chosen   int64 `json:"chosen,omitempty"`
	Sequence int64 `json:"sequence,omitempty"`
	// Quiet is set if nothing has changed that others can see. The dispatchers then make no event.
	Quiet bool `json:"quiet,omitempty"`
}

func readChange(record *kgo.Record) (change, error) {
	var c change
	if err := json.Unmarshal(record.Value, &c); err != nil {
		return change{}, fmt.Errorf("it is not a change of presence: %w", err)
	}
	if c.Member != string(record.Key) {
		return change{}, errors.New("it is not a change of presence: its member is not its key")
	}
	return c, nil
}
