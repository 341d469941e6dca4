// Package expr compiles CEL expressions over activities: filters, and the features of models.
//
// cel-go parses and checks an expression. It is then compiled to closures that
// read an entry in place, with no maps, reflection or allocation. What they
// don't cover, whether a construct or a rare pair of operands, goes to cel-go's
// evaluator, which is also what the tests hold them to.
//
// Any viewer can send an expression, so no stage may cost more than the length of
// the source allows, and each call pays for its real arguments before it runs.
package expr

import (
	"fmt"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/cost"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/ext"
)

// The limits on an expression.
const (
	MaxSourceBytes = 8 << 10
	maxNesting     = 64
	// maxCost is the limit on the steps for one activity. It is checked first by
	// estimate, for strings and lists of typicalSize, and then as they are taken.
	maxCost     = 100_000
	typicalSize = 64
)

var (
	object  = cel.MapType(cel.StringType, cel.DynType)
	numbers = cel.MapType(cel.StringType, cel.DoubleType)
	names   = cel.ListType(cel.StringType)
)

var viewerEnv = sync.OnceValues(func() (*cel.Env, error) {
	return cel.NewEnv(append(declareFunctions(),
		cel.Variable("viewer", object), cel.Variable("now", cel.TimestampType),
		cel.CrossTypeNumericComparisons(true), cel.OptionalTypes(), ext.Strings(), ext.Sets(),
		cel.ParserRecursionLimit(maxNesting),
		cel.ASTValidators(cel.ValidateDurationLiterals(), cel.ValidateTimestampLiterals()),
	)...)
})

var activityEnv = sync.OnceValues(func() (*cel.Env, error) {
	env, err := viewerEnv()
	if err != nil {
		return nil, err
	}
	var options []cel.EnvOption
	for name, v := range variables {
		if name != "viewer" && name != "now" {
			options = append(options, cel.Variable(name, v.declared))
		}
	}
	return env.Extend(options...)
})

// An Error says what is wrong with an expression, and where.
type Error struct {
	Line, Column int // From 1.
	Cause        string
}

func (e *Error) Error() string {
	return fmt.Sprintf("line %d, column %d: %s", e.Line, e.Column, e.Cause)
}

// Filter compiles a condition on an activity and its viewer.
func Filter(source string) (*Program, error) {
	return compileAs(activityEnv, source, "true or false", cel.BoolType)
}

// Segment compiles a condition on a viewer alone.
func Segment(source string) (*Program, error) {
	return compileAs(viewerEnv, source, "true or false", cel.BoolType)
}

// Key compiles an expression by which activities are alike or not.
func Key(source string) (*Program, error) {
	return compileAs(activityEnv, source, "a string, a number or a boolean", cel.StringType, cel.DoubleType, cel.IntType, cel.BoolType)
}

func compileAs(environment func() (*cel.Env, error), source, want string, allowed ...*cel.Type) (*Program, error) {
	c, err := check(environment, source, want, allowed...)
	if err != nil {
		return nil, err
	}
	return c.program(c.tree.Expr())
}

// check returns an expression that is well typed and affordable.
func check(environment func() (*cel.Env, error), source, want string, allowed ...*cel.Type) (*checked, error) {
	env, err := environment()
	if err != nil {
		return nil, err
	}
	if len(source) > MaxSourceBytes {
		return nil, &Error{1, 1, fmt.Sprintf("the expression has %d bytes; the limit is %d", len(source), MaxSourceBytes)}
	}
	c, err := parse(env, source, promote)
	if err != nil {
		return nil, err
	}
	tree := c.result
	fits := tree.OutputType().Kind() == types.DynKind
	for _, t := range allowed {
		fits = fits || t.IsExactType(tree.OutputType())
	}
	if !fits {
		return nil, &Error{1, 1, fmt.Sprintf("want %s, but the expression gives %v", want, tree.OutputType())}
	}
	estimate, err := env.EstimateCost(tree, typicalSizes{})
	if err != nil {
		return nil, err
	}
	if estimate.Max > maxCost {
		return nil, &Error{1, 1, fmt.Sprintf("the expression could cost %d steps for one activity; the limit is %d, so nest fewer loops", estimate.Max, maxCost)}
	}
	return c, nil
}

type typicalSizes struct{}

func (typicalSizes) EstimateSize(cost.AstNode) *cost.SizeEstimate {
	return &cost.SizeEstimate{Max: typicalSize}
}

func (typicalSizes) EstimateCallCost(string, string, *cost.AstNode, []cost.AstNode) *cost.CallEstimate {
	return nil
}
