package expr

import (
	"slices"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
)

// promote turns whole numbers into doubles where they meet one.
//
// CEL has no arithmetic across the two. Every number in our data is a double,
// so features.likes == 3 would be refused, and attrs.price * 2 would fail on
// every activity and quietly match none.
func promote(root ast.Expr) {
	ast.PostOrderVisit(root, ast.NewExprVisitor(func(e ast.Expr) {
		name, args := e.AsCall().FunctionName(), operands(e)
		_, ours := functions[name]
		mixes := arithmetic[name] != nil || name == operators.Conditional || name == "orValue" ||
			name == operators.Equals || name == operators.NotEquals || name == operators.In
		if ours || name == bucketsName || mixes && slices.ContainsFunc(args, isDouble) {
			for _, arg := range args {
				makeDouble(arg)
			}
		}
	}))
}

// operands returns a call's target, if it has one, and its arguments. Of a conditional it leaves out the condition.
func operands(e ast.Expr) []ast.Expr {
	switch call := e.AsCall(); {
	case call.IsMemberFunction():
		return append([]ast.Expr{call.Target()}, call.Args()...)
	case call.FunctionName() == operators.Conditional:
		return call.Args()[1:]
	default:
		return call.Args()
	}
}

// passesNumbers reports whether a call gives a number of the type that its operands have.
func passesNumbers(name string) bool {
	return arithmetic[name] != nil || name == operators.Negate || name == operators.Conditional
}

// isDouble reports whether e can't be a number of any other type.
func isDouble(e ast.Expr) bool {
	switch e.Kind() {
	case ast.LiteralKind:
		return e.AsLiteral().Type() == types.DoubleType
	case ast.IdentKind:
		declared := variables[e.AsIdent()].declared
		return declared == types.DoubleType || declared == numbers || declared == object
	case ast.SelectKind:
		return isDouble(e.AsSelect().Operand())
	case ast.CallKind:
		name := e.AsCall().FunctionName()
		if _, ours := functions[name]; ours || name == bucketsName || name == "double" {
			return true
		}
		selects := name == operators.Index || name == operators.OptSelect || name == operators.OptIndex || name == "orValue"
		return selects && isDouble(operands(e)[0]) || passesNumbers(name) && slices.ContainsFunc(operands(e), isDouble)
	default:
		return false
	}
}

func makeDouble(e ast.Expr) {
	switch {
	case e.Kind() == ast.ListKind:
		for _, item := range e.AsList().Elements() {
			makeDouble(item)
		}
	case !isWhole(e):
	case e.Kind() == ast.LiteralKind:
		e.SetKindCase(ast.NewExprFactory().NewLiteral(e.ID(), e.AsLiteral().ConvertToType(types.DoubleType)))
	default:
		for _, operand := range operands(e) {
			makeDouble(operand)
		}
	}
}

// isWhole reports whether e is made of whole numbers that are written out.
func isWhole(e ast.Expr) bool {
	if e.Kind() == ast.LiteralKind {
		return e.AsLiteral().Type() == types.IntType
	}
	return passesNumbers(e.AsCall().FunctionName()) && !slices.ContainsFunc(operands(e), func(e ast.Expr) bool { return !isWhole(e) })
}
