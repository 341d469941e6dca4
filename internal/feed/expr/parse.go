package expr

import (
	"fmt"
	"strings"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
)

// cel-go's type checker can't be interrupted, and it writes out a type in full each time that it looks at one.
// A short expression can have a vast type: each .map(a, {a: a}) doubles it, so two dozen take half a minute.
//
// A type grows fast only where a variable repeats it, or where it branches, as that of a map does. So a loop's range
// and a map's key are shown to it as dyn, unless they are plain data. Every type is then a chain, and maxLayers
// keeps that short.
//
// Working out the sizes of the types beforehand is tempting, but the checker infers some from how a variable is
// used further on, so only the checker can tell them.

// maxLayers is how deep lists, maps and loops may lie within each other.
const maxLayers = 16

// A checked expression is well typed, and its patterns are compiled.
type checked struct {
	env *cel.Env
	// result and tree are two views of the same thing.
	result *cel.Ast
	tree   *ast.AST
	source string
	// patterns are the regular expressions that are written out, by their source.
	patterns map[string]*pattern
}

// parse parses and checks an expression, in a time that its length bounds. It calls rewrite between the two.
func parse(env *cel.Env, source string, rewrite func(*editor)) (*checked, error) {
	parsed, issues := env.Parse(source)
	if issues.Err() != nil {
		return nil, firstIssue(issues)
	}
	tree := parsed.NativeRep()
	if deep := tooDeep(tree.Expr(), maxLayers); deep != nil {
		const cause = "lists, maps and loops lie more than %d deep here; nest or chain fewer"
		return nil, errorAt(tree, deep, cause, maxLayers)
	}
	edit := &editor{tree: tree, nextID: ast.MaxID(tree)}
	rewrite(edit)
	hidden := hideLargeTypes(edit)

	result, issues := env.Check(parsed)
	if issues.Err() != nil {
		return nil, firstIssue(issues)
	}
	c := &checked{env: env, result: result, tree: result.NativeRep(), source: source}
	edit.tree = c.tree
	for _, e := range hidden {
		edit.unwrap(e) // The estimate of cost can't see the size of a list through dyn.
	}
	return c, c.compilePatterns()
}

func firstIssue(issues *cel.Issues) *Error {
	first := issues.Errors()[0]
	cause := shorten(strings.TrimSuffix(first.Message, " (in container '')"))
	if strings.HasSuffix(cause, "(int, double)'") || strings.HasSuffix(cause, "(double, int)'") {
		cause += "; convert one side with double() or int()"
	}
	return &Error{Line: max(first.Location.Line(), 1), Column: max(first.Location.Column(), 0) + 1, Cause: cause}
}

func errorAt(tree *ast.AST, e ast.Expr, format string, args ...any) *Error {
	at := tree.SourceInfo().GetStartLocation(e.ID())
	return &Error{Line: max(at.Line(), 1), Column: max(at.Column(), 0) + 1, Cause: fmt.Sprintf(format, args...)}
}

// shorten cuts a message of cel-go's, which may quote a value of any length.
func shorten(message string) string {
	const most = 300
	if len(message) > most {
		message = message[:most] + "…"
	}
	return strings.ToValidUTF8(message, "")
}

// tooDeep returns a part of e that lies under more than the given number of layers, or nil.
func tooDeep(e ast.Expr, layers int) ast.Expr {
	if isLayer(e) {
		if layers == 0 {
			return e
		}
		layers--
	}
	for _, child := range children(e) {
		if deep := tooDeep(child, layers); deep != nil {
			return deep
		}
	}
	return nil
}

// isLayer reports whether the type of e can hold the type of one of its parts.
func isLayer(e ast.Expr) bool {
	if kind := e.Kind(); kind == ast.ListKind || kind == ast.MapKind || kind == ast.ComprehensionKind {
		return true
	}
	name := e.AsCall().FunctionName()
	name = name[strings.LastIndexByte(name, '.')+1:] // The parser may or may not have joined it to its namespace.
	return name == overloads.TypeConvertType || name == "of" || name == "ofNonZeroValue"
}

// hideLargeTypes keeps every variable and every key to a small type, and returns the calls of dyn that do so.
// The macros optMap and optFlatMap bind their variable as the accumulator of a loop.
func hideLargeTypes(edit *editor) (hidden []ast.Expr) {
	hide := func(e ast.Expr) {
		if !isPlain(e) {
			edit.wrap(e, overloads.TypeConvertDyn)
			hidden = append(hidden, e)
		}
	}
	eachPart(edit.tree.Expr(), func(e ast.Expr) {
		for _, pair := range e.AsMap().Entries() {
			hide(pair.AsMapEntry().Key())
		}
		if e.Kind() == ast.ComprehensionKind {
			loop := e.AsComprehension()
			hide(loop.IterRange())
			if loop.AccuVar() != accumulator {
				hide(loop.AccuInit())
			}
		}
	})
	return hidden
}

// accumulator is the variable in which the other macros gather their result. No expression can name it.
const accumulator = "@result"

// isPlain reports whether e is a variable, a field of one, the pieces of a string, a literal or a list of literals.
func isPlain(e ast.Expr) bool {
	if operand, _, ok := field(e); ok {
		return isPlain(operand)
	}
	kind := e.Kind()
	return kind == ast.IdentKind || kind == ast.LiteralKind || e.AsCall().FunctionName() == "split" || isLiteralSet(e)
}

// isLiteralSet reports whether e lists strings, numbers or booleans, all of them written out.
func isLiteralSet(e ast.Expr) bool {
	for _, item := range e.AsList().Elements() {
		if v := constant(item); !v.numeric() && v.kind != text && v.kind != boolean {
			return false
		}
	}
	return e.AsList().Size() > 0
}

// compilePatterns compiles the regular expressions that are written out. All together get the steps of one evaluation.
func (c *checked) compilePatterns() (err error) {
	c.patterns = make(map[string]*pattern)
	var m meter
	eachPart(c.tree.Expr(), func(e ast.Expr) {
		if err != nil || e.AsCall().FunctionName() != overloads.Matches {
			return
		}
		argument := operands(e)[1]
		source, ok := argument.AsLiteral().(types.String)
		if !ok || c.patterns[string(source)] != nil {
			return
		}
		p, cause := compilePattern(&m, string(source))
		if cause != nil {
			err = errorAt(c.tree, argument, "invalid matches argument: %s", shorten(cause.Error()))
		}
		c.patterns[string(source)] = p
	})
	return err
}
