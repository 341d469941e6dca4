package expr

import (
	"maps"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types/ref"
)

// A Script is an expression in an environment of the caller's, which cel-go evaluates under this package's limits.
// Any number of goroutines may use it.
type Script struct{ program cel.Program }

// CompileScript compiles an expression. A mistake in it is an [*Error].
func CompileScript(env *cel.Env, source string) (*Script, error) {
	c, err := parse(env, source, func(*editor) {})
	if err != nil {
		return nil, err
	}
	program, err := c.plan(c.tree.Expr(), nil)
	if err != nil {
		return nil, err
	}
	return &Script{program: program}, nil
}

// Eval returns the value of the expression. It fails before any call that would take it beyond the limit.
func (s *Script) Eval(variables map[string]any) (ref.Val, error) {
	all := map[string]any{meterVariable: new(meter)}
	maps.Copy(all, variables)
	v, _, err := s.program.Eval(all)
	return v, err
}
