package expr

import (
	"cmp"
	"fmt"
)

// An Outcome is how an expression has fared on the activities of one request. The zero value is that of one which
// has met none.
type Outcome struct {
	// Worked is set if it gave a result for any activity. If not, Cause says why it failed on one of them.
	Worked bool
	Cause  string
	// TooCostly is set if some activity was too large for it.
	TooCostly bool
}

// With returns the outcome on the activities of both.
func (o Outcome) With(other Outcome) Outcome {
	return Outcome{
		Worked:    o.Worked || other.Worked,
		Cause:     cmp.Or(o.Cause, other.Cause),
		TooCostly: o.TooCostly || other.TooCostly,
	}
}

// AlwaysFailed reports whether the expression met activities, and failed on each.
func (o Outcome) AlwaysFailed() bool { return !o.Worked && o.Cause != "" }

// Outcome returns how the calls of [Evaluator.Matches] or [Evaluator.Hash] have fared. Its cause may quote the
// last of their subjects.
func (e *Evaluator) Outcome() Outcome {
	o := Outcome{Worked: e.worked, TooCostly: e.tooCostly}
	if !o.Worked && e.subject.Blob != nil {
		o.Cause = e.cause(e.subject)
	}
	return o
}

// Outcome returns how the calculator has fared. Only its caller knows whether any number was of use. If none was,
// the cause is taken from the sample, and may quote it.
func (c *Calculator) Outcome(worked bool, sample Subject) Outcome {
	o := Outcome{Worked: worked}
	for _, part := range c.parts {
		o.TooCostly = o.TooCostly || part.tooCostly
	}
	if !worked && sample.Blob != nil {
		o.Cause = c.number.whole.Bind(c.scope).cause(sample)
	}
	return o
}

// cause says why the expression gives nothing of use for a subject. The closures keep no reasons, so it asks cel-go.
func (e *Evaluator) cause(s Subject) string {
	e.start(s)
	result, _, err := e.program.fallback.Eval(activation{evaluator: e})
	if err != nil {
		return shorten(err.Error())
	}
	if x, ok := asDouble(result); ok {
		return fmt.Sprintf("it gives the number %v", float64(x))
	}
	if e.tooCostly {
		return errTooCostly.Error()
	}
	return "it gives a value of the type " + result.Type().TypeName()
}
