package expr

import (
	"slices"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
)

// promote turns whole numbers that are written out into doubles where they meet one.
//
// CEL's checker allows no arithmetic across the two, so features.likes == 3 would be refused. And 1/2 is 0, which
// is not what somebody means who compares it with a number from the data.
func promote(edit *editor) { promoteWithin(edit, edit.tree.Expr(), nil) }

// promoteWithin promotes the parts of e, and then e. items are the variables of the loops around e that range over
// data.
func promoteWithin(edit *editor, e ast.Expr, items []string) {
	inner := items
	if e.Kind() == ast.ComprehensionKind {
		inner = itemsWithin(e.AsComprehension(), items)
	}
	for _, child := range children(e) {
		if child == e.AsComprehension().IterRange() {
			promoteWithin(edit, child, items)
		} else {
			promoteWithin(edit, child, inner)
		}
	}
	promoteOperands(edit, e, items)
}

// itemsWithin returns the variables that hold data inside a loop, given those that do outside it.
func itemsWithin(loop ast.ComprehensionExpr, outer []string) []string {
	inner := slices.DeleteFunc(slices.Clone(outer), func(name string) bool { return name == loop.IterVar() })
	if rangesOverData(loop, outer) {
		inner = append(inner, loop.IterVar())
	}
	if isDouble(loop.AccuInit(), outer) {
		inner = append(inner, loop.AccuVar())
	}
	return inner
}

// promoteOperands promotes the operands of e, if it is a call in which they meet a double.
func promoteOperands(edit *editor, e ast.Expr, items []string) {
	name := e.AsCall().FunctionName()
	args := operands(e)
	calculates := arithmetic[name] != nil
	passesOn := slices.Contains(choices, name)
	switch {
	case isOurs(name), calculates && anyDouble(args, nil):
		for _, arg := range args {
			makeDouble(arg)
		}
	case passesOn && anyDouble(args, nil):
		for _, arg := range args {
			makeComparable(edit, arg)
		}
	case (calculates || passesOn || slices.Contains(orderings, name)) && anyDouble(args, items):
		// Here the checker takes a whole number, and so does the evaluator. Only a fraction would go wrong.
		for _, arg := range args {
			makeFractionDouble(edit, arg)
		}
	}
}

func rangesOverData(loop ast.ComprehensionExpr, items []string) bool {
	if over := loop.IterRange(); over.Kind() == ast.ComprehensionKind {
		return rangesOverData(over.AsComprehension(), items)
	}
	return isDouble(loop.IterRange(), items)
}

var (
	// selections are the calls that give a part of their first operand.
	selections = []string{operators.Index, operators.OptSelect, operators.OptIndex, "orValue", "value", "first", "last"}
	// choices are the calls whose operands have one type, and that do no arithmetic on them.
	choices   = []string{operators.Conditional, "orValue", operators.Equals, operators.NotEquals, operators.In}
	orderings = []string{operators.Less, operators.LessEquals, operators.Greater, operators.GreaterEquals}
)

// passesNumbers reports whether a call gives a number of the type that its operands have.
func passesNumbers(name string) bool {
	return arithmetic[name] != nil || name == operators.Negate || name == operators.Conditional
}

// isDouble reports whether e is a double, or data, whose numbers are. So are the variables in items.
func isDouble(e ast.Expr, items []string) bool {
	switch e.Kind() {
	case ast.LiteralKind:
		return e.AsLiteral().Type() == types.DoubleType
	case ast.IdentKind:
		declared := variables[e.AsIdent()].declared
		holdsDoubles := declared == types.DoubleType || declared == featuresType || declared == objectType
		return holdsDoubles || slices.Contains(items, e.AsIdent())
	case ast.SelectKind:
		return isDouble(e.AsSelect().Operand(), items)
	case ast.CallKind:
		name := e.AsCall().FunctionName()
		if isOurs(name) || name == "double" {
			return true
		}
		if slices.Contains(selections, name) {
			return isDouble(operands(e)[0], items)
		}
		return passesNumbers(name) && anyDouble(operands(e), items)
	case ast.ListKind, ast.MapKind, ast.StructKind, ast.ComprehensionKind, ast.UnspecifiedExprKind:
		return false
	default:
		return false
	}
}

func anyDouble(list []ast.Expr, items []string) bool {
	return slices.ContainsFunc(list, func(e ast.Expr) bool { return isDouble(e, items) })
}

// makeComparable is [makeDouble], except that a long number keeps its digits. As dyn it passes the checker too.
func makeComparable(edit *editor, e ast.Expr) {
	switch v := constant(e); {
	case e.Kind() == ast.ListKind:
		for _, item := range e.AsList().Elements() {
			makeComparable(edit, item)
		}
	case e.Kind() == ast.LiteralKind && v.kind == integer && !v.exact():
		edit.wrap(e, overloads.TypeConvertDyn)
	default:
		makeDouble(e)
	}
}

// makeFractionDouble is [makeDouble] for what has a division. As dyn, the result passes the checker as before.
func makeFractionDouble(edit *editor, e ast.Expr) {
	for _, item := range e.AsList().Elements() {
		makeFractionDouble(edit, item)
	}
	if !isWhole(e) {
		return
	}
	divides := false
	eachPart(e, func(part ast.Expr) {
		if part.AsCall().FunctionName() == operators.Divide {
			divides = true
		}
	})
	if divides {
		makeDouble(e)
		edit.wrap(e, overloads.TypeConvertDyn)
	}
}

// makeDouble turns the literals of e into doubles, if it is whole or is a list of what is.
func makeDouble(e ast.Expr) {
	switch {
	case e.Kind() == ast.ListKind:
		for _, item := range e.AsList().Elements() {
			makeDouble(item)
		}
	case !isWhole(e):
	case e.Kind() == ast.LiteralKind:
		e.SetKindCase(factory.NewLiteral(e.ID(), e.AsLiteral().ConvertToType(types.DoubleType)))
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
	if !passesNumbers(e.AsCall().FunctionName()) {
		return false
	}
	return !slices.ContainsFunc(operands(e), func(e ast.Expr) bool { return !isWhole(e) })
}
