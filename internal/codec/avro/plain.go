package avro

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	twmb "github.com/twmb/avro"
)

// plain turns what goavro decoded into values for encoding/json. goavro holds
// a union as a map of one key, which only the schema tells from a real map.
func (s *shape) plain(decoded any) (any, error) {
	switch v := decoded.(type) {
	case []any:
		return s.plainArray(v)
	case map[string]any:
		return s.plainMap(v)
	case int32:
		if s.logical == "date" {
			day, err := inRange(time.Unix(int64(v)*24*60*60, 0))
			return day.Format(time.DateOnly), err
		}
	case int64:
		if toTime := timestamps[strings.TrimPrefix(s.logical, "local-")]; toTime != nil {
			return inRange(toTime(v))
		}
	case float32:
		return finite(decoded, float64(v)), nil
	case float64:
		return finite(decoded, v), nil
	case []byte:
		return s.plainBytes(v)
	case string:
		if !utf8.ValidString(v) {
			return nil, errors.New("is not valid UTF-8")
		}
	}
	return decoded, nil
}

func (s *shape) plainArray(items []any) (_ any, err error) {
	for i, item := range items {
		items[i], err = s.parts[0].plain(item)
		if err != nil {
			return nil, err
		}
	}
	return items, nil
}

// plainMap takes a map, a record or a union.
func (s *shape) plainMap(members map[string]any) (_ any, err error) {
	for key, member := range members {
		if s.kind == "union" {
			return s.plainBranch(key, member)
		}
		part := s.parts[0]
		if s.kind != "map" {
			part = s.parts[slices.Index(s.fields, key)]
		}
		members[key], err = part.plain(member)
		if err != nil {
			return nil, fmt.Errorf("%.100s: %w", key, err)
		}
	}
	return members, nil
}

func (s *shape) plainBranch(name string, decoded any) (any, error) {
	branch := s.branch(name)
	if branch == nil {
		return nil, fmt.Errorf("the union has no branch %q", name)
	}
	return branch.plain(decoded)
}

var timestamps = map[string]func(int64) time.Time{
	"timestamp-millis": time.UnixMilli,
	"timestamp-micros": time.UnixMicro,
	"timestamp-nanos":  func(n int64) time.Time { return time.Unix(0, n) },
}

func inRange(t time.Time) (time.Time, error) {
	t = t.UTC()
	if t.Year() < 1 || t.Year() > 9999 {
		return t, fmt.Errorf("the year %d is out of range", t.Year())
	}
	return t, nil
}

// finite spells out what JSON has no number for. A feature refuses it, and an attribute keeps it.
func finite(v any, x float64) any {
	if math.IsNaN(x) || math.IsInf(x, 0) {
		return fmt.Sprint(x)
	}
	return v
}

// maxDecimalDigits bounds the arithmetic on one decimal.
const maxDecimalDigits = 200

// plainBytes reads text as text, since Avro promotes bytes to a string. Other bytes become base64.
func (s *shape) plainBytes(b []byte) (any, error) {
	switch {
	case s.logical == "decimal" && (len(b) > maxDecimalDigits/2 || s.scale > maxDecimalDigits):
		return nil, fmt.Errorf("the decimal has more than %d digits", maxDecimalDigits)
	case s.logical == "decimal":
		return json.Number(twmb.RatFromBytes(b, s.scale).FloatString(s.scale)), nil
	case s.logical == "uuid" && len(b) == 16:
		return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:]), nil
	case s.kind == "bytes" && utf8.Valid(b):
		return string(b), nil
	}
	return b, nil
}
