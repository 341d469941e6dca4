package expr

import (
	"fmt"
	"slices"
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
	objectType   = cel.MapType(cel.StringType, cel.DynType)
	featuresType = cel.MapType(cel.StringType, cel.DoubleType)
	namesType    = cel.ListType(cel.StringType)
)

// viewerEnv is that of a segment, which reads no activity.
var viewerEnv = sync.OnceValues(func() (*cel.Env, error) {
	return cel.NewEnv(append(declareFunctions(),
		cel.Variable("viewer", objectType),
		cel.Variable("now", cel.TimestampType),
		cel.CrossTypeNumericComparisons(true),
		cel.OptionalTypes(),
		ext.Strings(),
		ext.Sets(),
		cel.ParserRecursionLimit(maxNesting),
		cel.ASTValidators(cel.ValidateDurationLiterals(), cel.ValidateTimestampLiterals()),
	)...)
})

// activityEnv is that of all other expressions.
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

// errorOverall returns an error about the whole expression.
func errorOverall(format string, args ...any) *Error {
	return &Error{Line: 1, Column: 1, Cause: fmt.Sprintf(format, args...)}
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
	const want = "a string, a number or a boolean"
	return compileAs(activityEnv, source, want, cel.StringType, cel.DoubleType, cel.IntType, cel.BoolType)
}

func compileAs(environment func() (*cel.Env, error), source, want string, allowed ...*cel.Type) (*Program, error) {
	c, err := check(environment, source, want, allowed...)
	if err != nil {
		return nil, err
	}
	return c.program(c.tree.Expr())
}

// check returns an expression that is well typed and affordable. Its type is one of those allowed, which want puts
// into words, or is not known until it runs.
func check(environment func() (*cel.Env, error), source, want string, allowed ...*cel.Type) (*checked, error) {
	env, err := environment()
	if err != nil {
		return nil, err
	}
	if len(source) > MaxSourceBytes {
		return nil, errorOverall("the expression has %d bytes; the limit is %d", len(source), MaxSourceBytes)
	}
	c, err := parse(env, source, promote)
	if err != nil {
		return nil, err
	}
	gives := c.result.OutputType()
	isAllowed := slices.ContainsFunc(allowed, func(t *cel.Type) bool { return t.IsExactType(gives) })
	if !isAllowed && gives.Kind() != types.DynKind {
		return nil, errorOverall("want %s, but the expression gives %v", want, gives)
	}
	estimate, err := env.EstimateCost(c.result, typicalSizes{})
	if err != nil {
		return nil, err
	}
	if estimate.Max > maxCost {
		const cause = "the expression could cost %d steps for one activity; the limit is %d, so nest fewer loops"
		return nil, errorOverall(cause, estimate.Max, maxCost)
	}
	return c, nil
}

// typicalSizes tells cel-go's estimate that every string and list has typicalSize.
type typicalSizes struct{}

func (typicalSizes) EstimateSize(cost.AstNode) *cost.SizeEstimate {
	return &cost.SizeEstimate{Max: typicalSize}
}

func (typicalSizes) EstimateCallCost(string, string, *cost.AstNode, []cost.AstNode) *cost.CallEstimate {
	return nil
}
