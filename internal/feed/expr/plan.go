package expr

import (
	"fmt"
	"slices"
	"unicode/utf8"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/decls"
	celfunctions "cel.dev/cel-go/common/functions"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/interpreter"
)

// cel-go has a limit on cost, but it charges a call when that has returned. One call can be too much:
// s.replace("a", s) makes 10 GB of a text of 100 KB.
//
// So every call in a plan is replaced by one that evaluates its arguments, pays the price of the function for their
// real sizes, and only then applies it. The work that is not a call is brought under the same rule by calls that
// only pay, and pass their argument on: one for each turn of a loop, and one for each value that goes into a list or
// a map, or is looked up in one.
//
// A value that goes into a list is paid for in full, although that only copies a pointer. Otherwise a few rounds of
// [a, a, a] would make, for nothing, a value that no comparison or error message ever gets to the end of.

// The variable that holds the meter, and the functions that only pay. No expression can spell these names.
const (
	meterVariable = "@meter"
	payForValue   = "@value"
	payForRange   = "@range"
	payForTurn    = "@turn"
)

// An operation applies a function to arguments of which none is an error.
type operation func(m *meter, args []ref.Val) ref.Val

// An adapter may change what the function of a call does.
type adapter func(tree *ast.AST, call ast.Expr, standard operation) operation

// A planner makes the program that cel-go runs for one expression.
type planner struct {
	// patterns are those that are written out, and functions all that the environment has.
	patterns  map[string]*pattern
	functions map[string]*decls.FunctionDecl
	adapt     adapter // May be nil.
	// tree is a copy of the expression, with the payments put in. calls are its calls, by id.
	tree  *ast.AST
	calls map[int64]ast.Expr
}

// plan returns a program for a part of the expression. Its activation must have a [meterVariable].
func (c *checked) plan(e ast.Expr, adapt adapter) (cel.Program, error) {
	copied := ast.NewAST(factory.CopyExpr(e), ast.NewSourceInfo(nil))
	p := &planner{
		patterns:  c.patterns,
		adapt:     adapt,
		tree:      ast.NewCheckedAST(copied, make(map[int64]*types.Type), make(map[int64]*ast.ReferenceInfo)),
		functions: c.env.Functions(),
		calls:     make(map[int64]ast.Expr),
	}
	eachPart(e, func(part ast.Expr) {
		p.tree.SetType(part.ID(), c.tree.GetType(part.ID()))
		if reference, ok := c.tree.ReferenceMap()[part.ID()]; ok {
			p.tree.SetReference(part.ID(), reference)
		}
	})
	p.addPayments()
	eachPart(p.tree.Expr(), func(part ast.Expr) {
		if part.Kind() == ast.CallKind {
			p.calls[part.ID()] = part
		}
	})
	program, err := c.env.PlanProgram(p.tree, cel.CustomDecoratorV2(p.replaceCall), cel.EvalOptions(cel.OptOptimize))
	if err != nil {
		return nil, errorOverall("%s", shorten(err.Error()))
	}
	return program, nil
}

// addPayments puts in the calls that only pay.
func (p *planner) addPayments() {
	edit := &editor{tree: p.tree, nextID: ast.MaxID(p.tree)}
	payFor := func(values ...ast.Expr) {
		for _, v := range values {
			if !constant(v).known() {
				edit.wrap(v, payForValue)
			}
		}
	}
	eachPart(p.tree.Expr(), func(e ast.Expr) {
		name := e.AsCall().FunctionName()
		switch {
		case e.Kind() == ast.ListKind, e.Kind() == ast.MapKind, e.Kind() == ast.StructKind:
			payFor(children(e)...)
		case name == operators.Index, name == operators.OptIndex:
			payFor(e.AsCall().Args()[1])
		case isLookup(e):
			payFor(e.AsCall().Args()[0])
		case e.Kind() == ast.ComprehensionKind:
			loop := e.AsComprehension()
			steps := nodeSteps * (countNodes(loop.LoopCondition()) + countNodes(loop.LoopStep()))
			edit.wrap(loop.LoopCondition(), payForTurn, factory.NewLiteral(edit.newID(), types.Int(steps)))
			edit.wrap(loop.IterRange(), payForRange)
		}
	})
}

// isLookup reports whether e is "x in [literals]", which cel-go turns into a look-up in a hash table.
func isLookup(e ast.Expr) bool {
	return e.AsCall().FunctionName() == operators.In && isLiteralSet(e.AsCall().Args()[1])
}

// countNodes takes a long string as several nodes.
func countNodes(e ast.Expr) int {
	parts := children(e)
	if isLookup(e) {
		parts = parts[:1]
	}
	n := 1 + len(constant(e).text)/stepBytes
	for _, part := range parts {
		n += countNodes(part)
	}
	return n
}

// replaceCall is given each node of the plan, after its operands. It replaces a call with one that pays.
func (p *planner) replaceCall(node interpreter.InterpretableV2) (interpreter.InterpretableV2, error) {
	call, ok := node.(interpreter.InterpretableCall)
	if !ok || call.Function() == operators.NotStrictlyFalse || isLookup(p.calls[call.ID()]) {
		return node, nil
	}
	apply, err := p.operation(call.Function())
	if err != nil {
		return nil, err
	}
	if slices.Contains(zonedFunctions, call.Function()) {
		apply = cachingZones(apply)
	}
	if p.adapt != nil {
		apply = p.adapt(p.tree, p.calls[call.ID()], apply)
	}
	if overloads.IsTypeConversionFunction(call.Function()) {
		if operand, ok := call.Args()[0].(interpreter.InterpretableConst); ok {
			return fold(call.ID(), apply, operand.Value())
		}
	}
	return &paidCall{id: call.ID(), args: call.Args(), price: priceOf(call.Function()), apply: apply}, nil
}

// fold converts a constant once and for all.
func fold(id int64, convert operation, operand ref.Val) (interpreter.InterpretableV2, error) {
	v := convert(nil, []ref.Val{operand})
	if err, ok := v.(*types.Err); ok {
		return nil, err
	}
	return interpreter.NewConstValue(id, v), nil
}

// operation finds a function by its name, so the overload is chosen by the types that the arguments really have.
func (p *planner) operation(name string) (operation, error) {
	switch name {
	case payForValue, payForRange, payForTurn:
		return func(_ *meter, args []ref.Val) ref.Val { return args[0] }, nil
	case operators.Equals:
		return func(_ *meter, args []ref.Val) ref.Val { return types.Equal(args[0], args[1]) }, nil
	case operators.NotEquals:
		return func(_ *meter, args []ref.Val) ref.Val {
			return types.Bool(types.Equal(args[0], args[1]) != types.True)
		}, nil
	case overloads.Matches:
		return matchOperation(p.patterns), nil
	}
	bindings, err := p.functions[name].Bindings()
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(bindings, func(b *celfunctions.Overload) bool { return b.Operator == name })
	if i < 0 {
		return nil, fmt.Errorf("the function %s can't be called here", name)
	}
	binding := bindings[i]
	if name == overloads.Size {
		return sizeOperation(binding), nil
	}
	return dispatch(binding), nil
}

// sizeOperation counts a string's characters in place. cel-go converts it to runes, which only some builds avoid.
func sizeOperation(binding *celfunctions.Overload) operation {
	standard := dispatch(binding)
	return func(m *meter, args []ref.Val) ref.Val {
		if s, ok := args[0].(types.String); ok {
			return types.Int(utf8.RuneCountInString(string(s)))
		}
		return standard(m, args)
	}
}

// dispatch calls a function as cel-go's own nodes do.
func dispatch(binding *celfunctions.Overload) operation {
	return func(_ *meter, args []ref.Val) ref.Val {
		switch {
		case binding.OperandTrait != 0 && !args[0].Type().HasTrait(binding.OperandTrait):
			// The first argument has no such operation.
		case len(args) == 1 && binding.Unary != nil:
			return binding.Unary(args[0])
		case len(args) == 2 && binding.Binary != nil:
			return binding.Binary(args[0], args[1])
		case binding.Function != nil:
			return binding.Function(args...)
		}
		return decls.MaybeNoSuchOverload(binding.Operator, args...)
	}
}

// A paidCall is a node of cel-go's plan that pays for a function before it applies it.
type paidCall struct {
	id    int64
	args  []interpreter.InterpretableV2
	price price
	apply operation
}

func (c *paidCall) ID() int64 { return c.id }

func (c *paidCall) Eval(variables interpreter.Activation) ref.Val {
	return interpreter.EvalActivation(variables, c.Exec)
}

func (c *paidCall) Exec(frame *interpreter.ExecutionFrame) ref.Val {
	args := make([]ref.Val, len(c.args))
	for i, arg := range c.args {
		args[i] = arg.Exec(frame)
		if types.IsError(args[i]) {
			return args[i]
		}
	}
	found, _ := frame.ResolveName(meterVariable)
	m := found.(*meter)
	m.pay(nodeSteps + c.price(m, args))
	return c.apply(m, args)
}
