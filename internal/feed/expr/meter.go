package expr

import (
	"errors"
	"time"

	"cel.dev/cel-go/interpreter"
)

// maxMetered is the limit on the steps that cel-go and regular expressions may take in one evaluation.
const maxMetered = 16 * maxCost

var errTooCostly = errors.New("the expression takes too many steps on data of this size")

// A meter counts the steps of one evaluation, each before it is taken. It belongs to one goroutine.
type meter struct {
	steps int
	// exceeded is set once work has been refused. That work was not done, so it is not among the steps.
	exceeded bool
	// rebate is the part of the steps that does not count towards the budget of a search. See [pattern.match].
	rebate int

	// These are kept for the next evaluation: the last pattern that came from the data, which is often the viewer's,
	// the last machine that ran a pattern, and the time zones that have been read.
	recent  *pattern
	machine *machine
	zones   map[string]*time.Location
}

// reset starts another evaluation.
func (m *meter) reset() {
	m.steps = 0
	m.rebate = 0
	m.exceeded = false
}

// afford takes some steps, if they are within the limit.
func (m *meter) afford(steps int) bool {
	if m.exceeded || steps > maxMetered-m.steps {
		m.exceeded = true
		return false
	}
	m.steps += steps
	return true
}

// pay takes some steps, or ends cel-go's evaluation. An error would not do: || and && go on after one. The panic
// is the one by which cel-go cancels itself, and its Eval returns it as an error.
func (m *meter) pay(steps int) {
	if !m.afford(steps) {
		panic(interpreter.EvalCancelledError{Cause: interpreter.CostLimitExceeded, Message: errTooCostly.Error()})
	}
}

// endIfExceeded ends cel-go's evaluation if work that asked [meter.afford] has been refused.
func (m *meter) endIfExceeded() { m.pay(0) }
