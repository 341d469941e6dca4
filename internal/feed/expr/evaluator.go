package expr

import (
	"cel.dev/cel-go/cel"
	"github.com/cespare/xxhash/v2"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A Program is a compiled expression. Any number of goroutines may use it.
type Program struct {
	source string
	root   node // Nil if cel-go evaluates all of it.
	// fallback is the same expression for cel-go.
	fallback cel.Program
	// size is the number of nodes, which is what an evaluation costs at least.
	size int
	// locals and memos are how many of each an [Evaluator] needs.
	locals, memos int
}

// Source returns the expression as it was written.
func (p *Program) Source() string { return p.source }

// An Evaluator runs a program for one request, on one goroutine.
type Evaluator struct {
	program *Program
	scope   Scope
	subject Subject

	// decodedFields are the subject's, if decoded is set. Many expressions need only its time and its features.
	decodedFields entry.Fields
	decoded       bool
	// locals are the variables of the loops that are running.
	locals []value
	memos  []memo
	// scratch has the strings that have been built for this subject.
	scratch []byte
	// operands are those of a kernel, which would escape to the heap if they were on the stack.
	operands [maxOperands]float64

	// steps counts the work for this subject, and spent that for all before it.
	steps, spent int
	// meter counts the work of cel-go and of patterns for this subject, which has a limit of its own.
	meter meter
	// viewer is the scope's viewer as cel-go takes it, and converted are the other variables that it has asked for.
	viewer    any
	converted map[string]any
	// worked is set once a subject has given a result, and tooCostly once one has gone beyond a limit.
	worked, tooCostly bool
}

// A memo is a value that is worked out once for a request: a part of the viewer, or a list that is written out.
type memo struct {
	set   bool
	value value
	// texts are the strings in it, sorted, once it has been searched for one.
	texts []string
}

// Bind returns an evaluator for one request.
func (p *Program) Bind(scope Scope) *Evaluator {
	return &Evaluator{program: p, scope: scope, locals: make([]value, p.locals), memos: make([]memo, p.memos)}
}

// Matches reports whether the expression is true. One that fails, as it does
// when it reads a field that the subject lacks, is not. A segment needs no subject.
func (e *Evaluator) Matches(s Subject) bool {
	v := e.evaluate(s)
	e.worked = e.worked || v.kind == boolean
	return v.is(true)
}

// Hash returns a number that is equal for equal results, and zero if there is none.
func (e *Evaluator) Hash(s Subject) uint64 {
	v := e.evaluate(s)
	e.worked = e.worked || v.known()
	if !v.known() || v.kind == null || v == textValue("") {
		return 0
	}
	if v.numeric() && v.exact() {
		v = doubleValue(v.float()) // 3 and 3.0 are alike.
	}
	return (xxhash.Sum64String(v.text) ^ uint64(v.bits)) | 1<<uint(v.kind) // The kind keeps it from being zero.
}

// Cost returns the steps that have been taken so far. One is about 10 ns.
func (e *Evaluator) Cost() int { return e.spent }

// start forgets the last subject.
func (e *Evaluator) start(s Subject) {
	e.subject = s
	e.decoded = false
	e.scratch = e.scratch[:0]
	e.steps = e.program.size
	e.meter.reset()
	if len(e.converted) > 0 {
		clear(e.converted)
	}
}

// evaluate runs the closures, and then cel-go if they are unsure. Its result is valid until the next call.
func (e *Evaluator) evaluate(s Subject) value {
	e.start(s)
	v := unsureValue()
	if e.program.root != nil {
		v = e.program.root(e)
	}
	within := e.steps <= maxCost && !e.meter.exceeded
	if within && v.kind == unsure {
		v = e.fallBack()
		within = !e.meter.exceeded
	}
	e.spent += e.steps + e.meter.steps - e.meter.rebate
	if !within {
		e.tooCostly = true
		return failedValue()
	}
	return v
}

// afford takes some steps, if they are within the limit. Every closure that does more than a few asks first, so
// the most by which the limit is overrun is one walk through one value.
func (e *Evaluator) afford(steps int) bool {
	if e.steps+steps > maxCost {
		e.steps = max(e.steps, maxCost+1)
		return false
	}
	e.steps += steps
	return true
}

// payForScan counts the steps for scanning some bytes.
func (e *Evaluator) payForScan(bytes int) { e.steps += bytes / stepBytes }

func (e *Evaluator) fields() *entry.Fields {
	if !e.decoded {
		e.decoded = true
		e.subject.Entry().Read(&e.decodedFields)
	}
	return &e.decodedFields
}
