package validate

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/schemas"
)

const (
	// MaxTopicBytes is the limit on a topic's name. It leaves room for "presence:" before a member's.
	MaxTopicBytes = MaxNameBytes + 64
	// MaxDimensions is the limit on the dimensions of a tracking event.
	MaxDimensions = 4
)

// CheckTopic refuses a name that can't be a live topic's. Those with control characters are Tideline's own.
func CheckTopic(field, topic string) error {
	switch {
	case topic == "":
		return Refuse(field, "is required")
	case !utf8.ValidString(topic) || strings.ContainsFunc(topic, unicode.IsControl):
		return Refuse(field, "%s has a control character or is not UTF-8", quote(topic))
	}
	return checkSize(field, len(topic), MaxTopicBytes)
}

// EventData returns any JSON value on one line, so that it can't end a Server-sent event or start another.
func EventData(field string, data []byte) ([]byte, error) {
	if err := CheckRecordSize(len(data)); err != nil {
		return nil, err
	}
	v := value(slices.Clone(data))
	if err := v.Compact(jsontext.AllowInvalidUTF8(false), jsontext.AllowDuplicateNames(false)); err != nil {
		return nil, syntaxError(field, err)
	}
	if depth(v) > MaxDepth {
		return nil, Refuse(field, "is nested more than %d deep", MaxDepth)
	}
	return v, nil
}

// Event parses and validates a record of the events topic.
func Event(data []byte) (schemas.Event, error) {
	e := schemas.Event{Data: []byte("null")}
	err := eachRecordField(data, func(name []byte, v value) (err error) {
		switch string(name) {
		case "topic":
			e.Topic, err = text("topic", v, MaxTopicBytes)
		case "data":
			e.Data, err = EventData("data", v)
		case "ephemeral":
			e.Ephemeral, err = boolean("ephemeral", v)
		}
		return err
	})
	if err != nil {
		return e, err
	}
	return e, CheckTopic("topic", e.Topic)
}

// Heartbeat parses and validates a heartbeat.
func Heartbeat(data []byte) (h schemas.Heartbeat, _ error) {
	err := eachRecordField(data, func(name []byte, v value) (err error) {
		switch string(name) {
		case "member":
			h.Member, err = text("member", v, MaxNameBytes)
		case "hidden":
			if v.Kind() != jsonNull {
				h.Hidden = new(bool)
				*h.Hidden, err = boolean("hidden", v)
			}
		}
		return err
	})
	if err != nil {
		return h, err
	}
	return h, CheckMember(h.Member)
}

// CheckMember refuses a name that can't have a presence topic.
func CheckMember(member string) error {
	if err := CheckName("member", member); err != nil {
		return err
	}
	return CheckTopic("member", member)
}

// Tracking parses and validates a tracking event. A missing time is left to the caller.
func Tracking(data []byte) (t schemas.Tracking, _ error) {
	err := eachRecordField(data, func(name []byte, v value) (err error) {
		switch string(name) {
		case "flow":
			t.Flow, err = text("flow", v, MaxVerbBytes)
		case "key":
			t.Key, err = text("key", v, MaxNameBytes)
		case "stage":
			// A stage has no default, so an empty one stays missing.
			if v.Kind() != jsonNull && string(v) != `""` {
				t.Stage, err = choice("stage", v, schemas.Start, schemas.End)
			}
		case "time":
			t.Time, err = anyTime("time", v)
		case "recipient":
			t.Recipient, err = text("recipient", v, MaxNameBytes)
		case "dimensions":
			t.Dimensions, err = dimensions(v)
		}
		return err
	})
	if err != nil {
		return t, err
	}
	if err := CheckName("flow", t.Flow); err != nil {
		return t, err
	}
	if err := CheckName("key", t.Key); err != nil {
		return t, err
	}
	return t, CheckName("stage", string(t.Stage))
}

func dimensions(v value) (map[string]string, error) {
	if v.Kind() == jsonNull {
		return nil, nil
	}
	m := make(map[string]string)
	err := eachField("dimensions", v, func(name []byte, v value) (err error) {
		if len(m) == MaxDimensions || len(name) == 0 || len(name) > MaxVerbBytes {
			return Refuse("dimensions", "want up to %d, with names of 1 to %d bytes", MaxDimensions, MaxVerbBytes)
		}
		m[string(name)], err = text("dimensions", v, MaxVerbBytes)
		return err
	})
	return m, err
}

// Field returns the string or the number at a path such as "header.id" in a JSON object, or "" if there is none.
func Field(data []byte, path string) (found string, _ error) {
	first, rest, nested := strings.Cut(path, ".")
	err := eachField("", data, func(name []byte, v value) (err error) {
		switch {
		case string(name) == path:
			found, err = text(path, v, MaxNameBytes)
		case nested && string(name) == first && v.Kind() == jsonObject:
			found, err = Field(v, rest)
		}
		return err
	})
	return found, err
}
