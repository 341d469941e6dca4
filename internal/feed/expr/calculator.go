package expr

import "math"

// endCheckSteps is how often a calculator looks whether its request has ended. One batch can take seconds.
const endCheckSteps = 1 << 14

// A Calculator runs a [Number] for one request, on one goroutine.
type Calculator struct {
	number *Number
	scope  Scope
	parts  []*Evaluator
	// spare holds columns for operands, of which the first are borrowed.
	spare    []*[BatchSize]float64
	borrowed int
	corners  corners
	// abandoned is set once the request has ended.
	abandoned bool
}

// Bind returns a calculator for one request.
func (n *Number) Bind(scope Scope) *Calculator {
	c := &Calculator{number: n, scope: scope}
	for _, part := range n.parts {
		c.parts = append(c.parts, part.Bind(scope))
	}
	return c
}

// Calculate fills out with the number for each activity of a batch, or NaN where the expression fails.
func (c *Calculator) Calculate(b *Batch, out []float64) { c.number.root(c, b, out[:b.Len]) }

// Cost returns the steps that have been taken for single activities. See [Evaluator.Cost].
func (c *Calculator) Cost() (steps int) {
	for _, part := range c.parts {
		steps += part.Cost()
	}
	return steps
}

// evaluateRun fills out with a part's value for each activity of a run.
func (c *Calculator) evaluateRun(part *Evaluator, r Run, usable func(value) bool, out []float64) {
	for i := range out {
		out[i] = math.NaN()
		if c.abandoned {
			continue
		}
		before := part.spent
		if v := part.evaluate(r.Subject(i)); usable(v) {
			out[i] = v.float()
		}
		checkIsDue := part.spent/endCheckSteps != before/endCheckSteps
		if checkIsDue && c.scope.Ended != nil {
			c.abandoned = c.scope.Ended()
		}
	}
}

// borrow returns a spare column of n numbers. The caller gives it back by restoring borrowed.
func (c *Calculator) borrow(n int) []float64 {
	if c.borrowed == len(c.spare) {
		c.spare = append(c.spare, new([BatchSize]float64))
	}
	c.borrowed++
	return c.spare[c.borrowed-1][:n]
}
