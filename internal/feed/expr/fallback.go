package expr

import (
	"slices"
	"strings"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// fallbackSteps is for handing one node or one value over to cel-go.
const fallbackSteps = 16

// fallBack has cel-go evaluate the program on the current subject.
func (e *Evaluator) fallBack() value {
	e.steps += e.program.size * nodeSteps
	result, _, err := e.program.fallback.Eval(activation{evaluator: e})
	if err != nil {
		return failedValue()
	}
	return fromCEL(result)
}

// fromCEL converts the results that a caller has a use for.
func fromCEL(v ref.Val) value {
	switch v := v.(type) {
	case types.Null:
		return value{kind: null}
	case types.Bool:
		return boolValue(bool(v))
	case types.Int:
		return value{kind: integer, bits: int64(v)}
	case types.Uint:
		return uintValue(uint64(v))
	case types.Double:
		return doubleValue(float64(v))
	case types.String:
		return textValue(string(v))
	case types.Duration:
		return value{kind: duration, bits: int64(v.Duration)}
	case types.Timestamp:
		if nanos := v.UnixNano(); time.Unix(0, nanos).Equal(v.Time) {
			return value{kind: instant, bits: nanos}
		}
	}
	return failedValue()
}

// An activation gives cel-go the variables.
type activation struct{ evaluator *Evaluator }

func (activation) Parent() cel.Activation { return nil }

// ResolveName converts a variable only once for a subject, since a loop asks at every turn.
func (a activation) ResolveName(name string) (any, bool) {
	e := a.evaluator
	if name == meterVariable {
		return &e.meter, true
	}
	if converted, ok := e.converted[name]; ok {
		return converted, true
	}
	v, ok := variables[name]
	if !ok {
		return nil, false
	}
	converted := e.convertVariable(name, v.read)
	if e.converted == nil {
		e.converted = make(map[string]any)
	}
	e.converted[name] = converted
	return converted, true
}

// convertVariable returns a variable as cel-go takes it. The viewer is converted once for a whole request.
func (e *Evaluator) convertVariable(name string, read node) any {
	switch name {
	case "features":
		return featureMap(slices.Collect(e.fields().Features.All()))
	case "entity_features":
		return featureMap(e.subject.Origin.Features.Features())
	case "viewer":
		if e.viewer == nil {
			e.viewer = e.native(read(e))
		}
		return e.viewer
	default:
		return e.native(read(e))
	}
}

func featureMap(features []entry.Feature) map[string]float64 {
	m := make(map[string]float64, len(features))
	for _, f := range features {
		m[f.Name] = f.Value
	}
	return m
}

// native returns a value as plain Go values, which share nothing with the scratch space.
func (e *Evaluator) native(v value) any {
	e.steps += fallbackSteps
	w := walk(v)
	switch v.kind {
	case boolean:
		return v.is(true)
	case integer:
		return v.bits
	case unsigned:
		return uint64(v.bits)
	case double:
		return v.float()
	case instant:
		return time.Unix(0, v.bits).UTC()
	case duration:
		return time.Duration(v.bits)
	case text:
		return strings.Clone(v.text)
	case nameList, jsonList:
		list := []any{}
		for item, ok := e.next(&w); ok; item, ok = e.next(&w) {
			list = append(list, e.native(item))
		}
		return list
	case jsonObject:
		members := make(map[string]any)
		for name, ok := e.next(&w); ok; name, ok = e.next(&w) {
			members[strings.Clone(name.text)] = e.native(e.fromJSON(w.member))
		}
		return members
	case null, failed, unsure:
		return nil
	default:
		return nil
	}
}
