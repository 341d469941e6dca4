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
	// value is nil for a tombstone.
	value any
	// metadata returns CEL's variable "kafka". It is a function, which CEL calls on demand, since few mappings ask.
	metadata func() any
}

func (r *Record) isTombstone() bool { return r.value == nil }

// Decode reads a record, whose value is JSON or Avro.
func Decode(ctx context.Context, decoder *schemaregistry.Decoder, r *kgo.Record) (*Record, error) {
	decoded := &Record{metadata: func() any { return metadataOf(ctx, decoder, r) }}
	if r.Value == nil {
		return decoded, nil
	}
	text, err := decoder.JSON(ctx, r.Value)
	if err != nil {
		return nil, err
	}
	decoded.value, err = parseJSON(text)
	return decoded, err
}

func metadataOf(ctx context.Context, decoder *schemaregistry.Decoder, r *kgo.Record) map[string]any {
	headers := make(map[string]any)
	for _, h := range r.Headers {
		headers[h.Key] = string(h.Value)
	}
	key, ok := structuredKey(ctx, decoder, r.Key)
	if !ok {
		key = strings.ToValidUTF8(string(r.Key), "\uFFFD")
	}
	return map[string]any{"key": key, "headers": headers, "topic": r.Topic, "timestamp": r.Timestamp}
}

// structuredKey decodes a key that is Avro or a JSON object. Any other, such as 42, stays the text that it is.
func structuredKey(ctx context.Context, decoder *schemaregistry.Decoder, key []byte) (_ any, ok bool) {
	text, err := decoder.JSON(ctx, key)
	if err != nil {
		return nil, false
	}
	wasEncoded := len(text) != len(key)
	if !wasEncoded && !bytes.HasPrefix(text, []byte("{")) {
		return nil, false
	}
	value, err := parseJSON(text)
	return value, err == nil
}

func parseJSON(text []byte) (any, error) {
	// An event's data may be any JSON, so its rules are those for any JSON: the size, the depth, no repeated names.
	text, err := validate.EventData("", text)
	if err != nil {
		return nil, err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	var value any
	if err := decoder.Decode(&value); err != nil {
		return nil, err
	}
	return withCELNumbers(value), nil
}

// withCELNumbers replaces, in place, each [json.Number] by one of the types that CEL has.
func withCELNumbers(value any) any {
	switch value := value.(type) {
	case map[string]any:
		for name, member := range value {
			value[name] = withCELNumbers(member)
		}
	case []any:
		for i, item := range value {
			value[i] = withCELNumbers(item)
		}
	case json.Number:
		return celNumber(string(value))
	}
	return value
}

// celNumber keeps every digit of a whole number, if need be as a string, since it may be an id.
func celNumber(text string) any {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return n
	}
	if n, err := strconv.ParseUint(text, 10, 64); err == nil {
		return n
	}
	if x, err := strconv.ParseFloat(text, 64); err == nil && strings.ContainsAny(text, ".eE") {
		return x
	}
	return text
}
