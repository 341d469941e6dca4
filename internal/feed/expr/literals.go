package expr

import (
	"slices"
	"strconv"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
)

// bucketLists returns the lists of a call of buckets, and whether they are written out and valid.
func bucketLists(call ast.Expr) (bounds, values []float64, ok bool) {
	bounds, plainBounds := literals[types.Double, float64](call.AsCall().Args()[1])
	values, plainValues := literals[types.Double, float64](call.AsCall().Args()[2])
	return bounds, values, plainBounds && plainValues && len(values) == len(bounds)+1 && slices.IsSorted(bounds)
}

// literals returns the items of a list that is written out as literals of one type.
func literals[Literal, T any](e ast.Expr) (list []T, ok bool) {
	for _, item := range e.AsList().Elements() {
		if _, ok := item.AsLiteral().(Literal); !ok {
			return nil, false
		}
		list = append(list, item.AsLiteral().Value().(T))
	}
	return list, e.Kind() == ast.ListKind
}

// constant returns the value of a literal, a time or a duration that is written out, or a failure.
func constant(e ast.Expr) value {
	name := e.AsCall().FunctionName()
	args := e.AsCall().Args()
	switch {
	case e.Kind() == ast.LiteralKind:
		return fromCEL(e.AsLiteral())
	case len(args) != 1 || args[0].Kind() != ast.LiteralKind:
		return failedValue()
	case name == overloads.TypeConvertDyn:
		return fromCEL(args[0].AsLiteral())
	case name == "duration":
		return fromCEL(args[0].AsLiteral().ConvertToType(types.DurationType))
	case name == "timestamp":
		return fromCEL(args[0].AsLiteral().ConvertToType(types.TimestampType))
	default:
		return failedValue()
	}
}

// numberLiterals returns the items of a list as JSON, if all are numbers that would be read back as they are.
func numberLiterals(e ast.Expr) (items []string, ok bool) {
	for _, item := range e.AsList().Elements() {
		switch v := constant(item); {
		case v.kind == double:
			items = append(items, strconv.FormatFloat(v.float(), 'g', -1, 64))
		case v.kind == integer && !v.exact():
			items = append(items, strconv.FormatInt(v.bits, 10))
		default:
			return nil, false
		}
	}
	return items, true
}
