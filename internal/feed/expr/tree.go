package expr

import (
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
)

// These are the ways to walk and to edit cel-go's trees. Its accessors, such as AsCall, return an empty value for an
// expression of another kind. So code here often asks for a function's name without asking whether it has a call.

var factory = ast.NewExprFactory()

// children returns the direct parts of an expression.
func children(e ast.Expr) (parts []ast.Expr) {
	switch e.Kind() {
	case ast.IdentKind, ast.LiteralKind, ast.UnspecifiedExprKind:
	case ast.SelectKind:
		parts = append(parts, e.AsSelect().Operand())
	case ast.CallKind:
		if e.AsCall().IsMemberFunction() {
			parts = append(parts, e.AsCall().Target())
		}
		parts = append(parts, e.AsCall().Args()...)
	case ast.ListKind:
		parts = e.AsList().Elements()
	case ast.MapKind:
		for _, pair := range e.AsMap().Entries() {
			parts = append(parts, pair.AsMapEntry().Key(), pair.AsMapEntry().Value())
		}
	case ast.StructKind:
		for _, member := range e.AsStruct().Fields() {
			parts = append(parts, member.AsStructField().Value())
		}
	case ast.ComprehensionKind:
		loop := e.AsComprehension()
		parts = append(parts, loop.IterRange(), loop.AccuInit(), loop.LoopCondition(), loop.LoopStep(), loop.Result())
	}
	return parts
}

// eachPart visits every part of an expression after the parts of that. What visit adds is not visited.
func eachPart(e ast.Expr, visit func(ast.Expr)) {
	for _, child := range children(e) {
		eachPart(child, visit)
	}
	visit(e)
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

// field takes apart operand.name, has(operand.name) and operand["name"].
func field(e ast.Expr) (operand ast.Expr, name string, ok bool) {
	if e.Kind() == ast.SelectKind {
		return e.AsSelect().Operand(), e.AsSelect().FieldName(), true
	}
	if call := e.AsCall(); call.FunctionName() == operators.Index {
		name, ok := call.Args()[1].AsLiteral().(types.String)
		return call.Args()[0], string(name), ok
	}
	return nil, "", false
}

// An editor changes a tree in place.
type editor struct {
	tree   *ast.AST
	nextID int64
}

func (ed *editor) newID() int64 {
	ed.nextID++
	return ed.nextID
}

// wrap turns e into a call of a function on what e was, followed by any other arguments.
func (ed *editor) wrap(e ast.Expr, function string, others ...ast.Expr) {
	inner := factory.NewUnspecifiedExpr(ed.newID())
	inner.SetKindCase(e)
	if place, ok := ed.tree.SourceInfo().GetOffsetRange(e.ID()); ok {
		ed.tree.SourceInfo().SetOffsetRange(inner.ID(), place)
	}
	if t, ok := ed.tree.TypeMap()[e.ID()]; ok {
		ed.tree.SetType(inner.ID(), t)
	}
	if reference, ok := ed.tree.ReferenceMap()[e.ID()]; ok {
		ed.tree.SetReference(inner.ID(), reference)
		delete(ed.tree.ReferenceMap(), e.ID())
	}
	e.SetKindCase(factory.NewCall(e.ID(), function, append([]ast.Expr{inner}, others...)...))
}

// unwrap undoes [editor.wrap] in a tree that has been checked since.
func (ed *editor) unwrap(e ast.Expr) {
	inner := e.AsCall().Args()[0]
	ed.tree.SetType(e.ID(), ed.tree.GetType(inner.ID()))
	delete(ed.tree.ReferenceMap(), e.ID())
	if reference, ok := ed.tree.ReferenceMap()[inner.ID()]; ok {
		ed.tree.SetReference(e.ID(), reference)
	}
	e.SetKindCase(inner)
}
