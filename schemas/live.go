package schemas

import (
	"encoding/json"
	"time"
)

// An Event goes to all who subscribe to its topic.
type Event struct {
	Topic string          `json:"topic"`
	Data  json.RawMessage `json:"data"`
	// Ephemeral keeps it from those who reconnect, as suits a typing indicator.
	Ephemeral bool `json:"ephemeral,omitempty"`
}

// A Heartbeat says that a member is connected.
type Heartbeat struct {
	Member string `json:"member"`
	// With Hidden it is no heartbeat, but the member's choice to appear offline or not.
	Hidden *bool `json:"hidden,omitempty"`
}

// Presence is a member's state.
type Presence struct {
	Online bool `json:"online"`
	// LastSeen is nil for a member who is not known.
	LastSeen *time.Time `json:"last_seen"`
}

// Tracking is one end of something whose latency is measured. The two are joined by Flow and Key.
type Tracking struct {
	Flow  string `json:"flow"`
	Key   string `json:"key"`
	Stage Stage  `json:"stage"`
	// Time defaults to the record's Kafka timestamp.
	Time time.Time `json:"time,omitzero"`
	// Recipient tells apart the ends of a start that has many.
	Recipient  string            `json:"recipient,omitempty"`
	Dimensions map[string]string `json:"dimensions,omitempty"`
}

// Stage says which end a [Tracking] is.
type Stage string

// The stages.
const (
	Start Stage = "start"
	End   Stage = "end"
)
