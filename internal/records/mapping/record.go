package mapping

import (
	"bytes"
	"context"
	"encoding/json"
	"strconv"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A Record is one of a team's topic, decoded.
type Record struct {
	value any // Nil for a tombstone.
	// kafka returns all else that is known of it. Few mappings ask.
	kafka func() any
}

// Decode reads a record, whose value is JSON or Avro.
func Decode(ctx context.Context, decoder *schemaregistry.Decoder, r *kgo.Record) (*Record, error) {
	decoded := &Record{kafka: func() any {
		headers := make(map[string]any)
		for _, h := range r.Headers {
			headers[h.Key] = string(h.Value)
		}
		var key any = strings.ToValidUTF8(string(r.Key), "\uFFFD")
		// A key such as 42 stays the text that it is, unless it is Avro.
		if text, err := decoder.JSON(ctx, r.Key); err == nil && (len(text) != len(r.Key) || bytes.HasPrefix(text, []byte("{"))) {
			if v, err := parseJSON(text); err == nil {
				key = v
			}
		}
		return map[string]any{"key": key, "headers": headers, "topic": r.Topic, "timestamp": r.Timestamp}
	}}
	if r.Value == nil {
		return decoded, nil
	}
	text, err := decoder.JSON(ctx, r.Value)
	if err == nil {
		decoded.value, err = parseJSON(text)
	}
	return decoded, err
}

func parseJSON(text []byte) (v any, err error) {
	text, err = validate.EventData("", text)
	if err != nil { // It has the rules for any JSON.
		return nil, err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	err = decoder.Decode(&v)
	return typed(v), err
}

// typed gives numbers the types that CEL has. A whole number keeps every digit, if need be as a string.
func typed(v any) any {
	switch v := v.(type) {
	case map[string]any:
		for name, member := range v {
			v[name] = typed(member)
		}
	case []any:
		for i, item := range v {
			v[i] = typed(item)
		}
	case json.Number:
		if n, err := v.Int64(); err == nil {
			return n
		} else if n, err := strconv.ParseUint(string(v), 10, 64); err == nil {
			return n
		} else if x, err := v.Float64(); err == nil && strings.ContainsAny(string(v), ".eE") {
			return x
		}
		return string(v)
	}
	return v
}
