package expr

import (
	"math"
	"slices"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"github.com/go-json-experiment/json/jsontext"
)

// JSON has one kind of number, and CEL has three that don't mix. The type of an attribute is not known until it is
// read, so attrs.n * size(about) passes the checker, and would then fail on every activity.
//
// A number in the data is a double, and here cel-go learns to take it wherever a number makes sense: in arithmetic
// with a whole number, under %, and for a parameter that is whole.
//
// A double can't tell whole numbers apart from maxExact on, and ids are often that long. So those are read as CEL's
// int or uint, which keep every digit when they are compared, printed or taken modulo. In all other arithmetic they
// are doubles like the rest, or the quotient of two would lose its fraction.

// maxExact is the first whole number that shares its double with another.
const maxExact = 1 << 53

// wholeParameters are the functions that take an int, and no double.
var wholeParameters = []string{"charAt", "indexOf", "lastIndexOf", "replace", "split", "substring", "timestamp"}

// mixNumbers returns the operation of a call, for the numbers of our data.
func mixNumbers(tree *ast.AST, call ast.Expr, standard operation) operation {
	name := call.AsCall().FunctionName()
	switch {
	case isOurs(name):
		return converting(standard, toCELDouble)
	case slices.Contains(wholeParameters, name):
		return converting(standard, toCELInt)
	case arithmetic[name] != nil:
		fromData := slices.ContainsFunc(call.AsCall().Args(), func(arg ast.Expr) bool {
			return tree.GetType(arg.ID()).Kind() == types.DynKind
		})
		return mixedArithmetic(standard, fromData)
	case name == operators.Modulo:
		return mixedRemainder(standard)
	case name == overloads.TypeConvertString:
		return converting(standard, printDouble)
	default:
		return standard
	}
}

// converting returns an operation that converts each argument first.
func converting(apply operation, convert func(ref.Val) ref.Val) operation {
	return func(m *meter, args []ref.Val) ref.Val {
		for i, arg := range args {
			args[i] = convert(arg)
		}
		return apply(m, args)
	}
}

// mixedArithmetic takes two numbers as doubles if their types differ, or if one is long and may be from the data.
func mixedArithmetic(standard operation, fromData bool) operation {
	return func(m *meter, args []ref.Val) ref.Val {
		a, aIsNumber := asDouble(args[0])
		b, bIsNumber := asDouble(args[1])
		long := fromData && max(math.Abs(float64(a)), math.Abs(float64(b))) >= maxExact
		if aIsNumber && bIsNumber && (long || args[0].Type() != args[1].Type()) {
			args[0] = a
			args[1] = b
		}
		return standard(m, args)
	}
}

// mixedRemainder gives % to doubles, which CEL does not.
func mixedRemainder(standard operation) operation {
	return func(m *meter, args []ref.Val) ref.Val {
		a, aIsNumber := asDouble(args[0])
		b, bIsNumber := asDouble(args[1])
		if !aIsNumber || !bIsNumber {
			return standard(m, args)
		}
		if args[0].Type() != types.DoubleType {
			// The digits of a long number count, so the divisor takes its type.
			divisor := args[1].ConvertToType(args[0].Type().(*types.Type))
			if divisor.Equal(args[1]) == types.True {
				args[1] = divisor
				return standard(m, args)
			}
		}
		if b == 0 {
			return types.NewErr("modulus by zero")
		}
		return types.Double(math.Mod(float64(a), float64(b)))
	}
}

// asDouble reports whether a value is a number, and which.
func asDouble(v ref.Val) (_ types.Double, ok bool) {
	switch v := v.(type) {
	case types.Double:
		return v, true
	case types.Int:
		return types.Double(v), true
	case types.Uint:
		return types.Double(v), true
	default:
		return 0, false
	}
}

// toCELDouble leaves alone what is not a number.
func toCELDouble(v ref.Val) ref.Val {
	if x, ok := asDouble(v); ok {
		return x
	}
	return v
}

// toCELInt leaves alone what is not a whole double.
func toCELInt(v ref.Val) ref.Val {
	if x, ok := v.(types.Double); ok && isExactWhole(float64(x)) {
		return types.Int(x)
	}
	return v
}

func isExactWhole(x float64) bool { return math.Abs(x) < maxExact && x == math.Trunc(x) }

// printDouble prints as JSON does. cel-go would make 1.234567e+06 of 1234567.
func printDouble(v ref.Val) ref.Val {
	if x, ok := v.(types.Double); ok && !math.IsNaN(float64(x)) && !math.IsInf(float64(x), 0) {
		return types.String(jsontext.AppendFloat(nil, float64(x), 64))
	}
	return v
}
