package schemas

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/twmb/avro"
)

// unwrap turns what goavro decoded into plain values for encoding/json. goavro
// holds a union as a map of one key, which only the schema tells from a real map.
func unwrap(v any, schema *avro.SchemaNode) (any, error) {
	switch v := v.(type) {
	case []any:
		for i := range v {
			var err error
			if v[i], err = unwrap(v[i], schema.Items); err != nil {
				return nil, err
			}
		}
	case map[string]any:
		return unwrapMap(v, schema)
	case time.Time:
		if v.Year() < 1 || v.Year() > 9999 {
			return nil, fmt.Errorf("the year %d is out of range", v.Year())
		}
	case float64:
		if math.IsNaN(v) || math.IsInf(v, 0) {
			return nil, fmt.Errorf("%v is not a finite number", v)
		}
	}
	return v, nil
}

func unwrapMap(m map[string]any, schema *avro.SchemaNode) (any, error) {
	for key, v := range m {
		if len(schema.Branches) > 0 {
			return unwrap(v, branch(schema, key))
		}
		var err error
		if m[key], err = unwrap(v, member(schema, key)); err != nil {
			return nil, fmt.Errorf("%s: %w", key, err)
		}
	}
	return m, nil
}

// branch finds a union's branch by goavro's name for it, such as "long.timestamp-millis".
func branch(union *avro.SchemaNode, name string) *avro.SchemaNode {
	kind, _, _ := strings.Cut(name, ".")
	for i := range union.Branches {
		if union.Branches[i].Type == kind {
			return &union.Branches[i]
		}
	}
	return nil
}

// member returns the schema of a record's field or of a map's value.
func member(schema *avro.SchemaNode, key string) *avro.SchemaNode {
	for i := range schema.Fields {
		if schema.Fields[i].Name == key {
			return &schema.Fields[i].Type
		}
	}
	return schema.Values
}
