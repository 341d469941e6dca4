package expr

import (
	"math"
	"unique"

	"cel.dev/cel-go/cel"
	"github.com/cespare/xxhash/v2"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A Program is a compiled expression. Any number of goroutines may use it.
type Program struct {
	source string
	root   node // Nil if cel-go evaluates all of it.
	// size is its number of nodes, locals that of its loops' variables, and memos that of its paths into the viewer.
	size, locals, memos int
	fallback            cel.Program
}

// Source returns the expression as it was written.
func (p *Program) Source() string { return p.source }

// A Scope is what holds for a whole request.
type Scope struct {
	Viewer string // A compact JSON object, or empty.
	Now    int64  // Unix nanoseconds.
	// Ended, unless it is nil, reports whether the request is over. From then on a [Calculator]'s numbers mean nothing.
	Ended func() bool
}

// An Origin is the entity in whose timeline an activity was found.
type Origin struct {
	Entity   string
	Affinity float64
	Features interface {
		// Feature returns NaN for one that is missing.
		Feature(name unique.Handle[string]) float64
		Features() []entry.Feature
	}
}

// A Subject is an activity as an expression sees it.
type Subject struct {
	Origin *Origin
	Blob   *entry.Blob
	Row    int
}

// Entry returns the encoded activity.
func (s Subject) Entry() entry.Entry { return s.Blob.Entry(s.Row) }

// Time returns the activity's time, in Unix nanoseconds, without decoding it.
func (s Subject) Time() int64 { return s.Blob.Rows()[s.Row].Time }

// Run returns the run that has this activity alone.
func (s Subject) Run() Run { return Run{Origin: s.Origin, Blob: s.Blob, From: s.Row, To: s.Row + 1} }

// An Evaluator runs a program for one request, on one goroutine.
type Evaluator struct {
	program *Program
	scope   Scope
	subject Subject

	decoded  bool
	entry    entry.Fields
	locals   []value
	memos    []memo
	scratch  []byte
	operands [3]float64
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

// A memo is a part of the viewer, which is looked up once for a request.
type memo struct {
	set bool
	value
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
		v = doubleValue(v.float())
	}
	return (xxhash.Sum64String(v.text) ^ uint64(v.bits)) | 1<<uint(v.kind)
}

// Cost returns the steps that have been taken so far. One is about 10 ns.
func (e *Evaluator) Cost() int { return e.spent }

func (e *Evaluator) start(s Subject) {
	e.subject = s
	e.decoded = false
	e.scratch = e.scratch[:0]
	e.steps = e.program.size
	e.meter.steps = 0
	e.meter.rebate = 0
	e.meter.exceeded = false
	if len(e.converted) > 0 {
		clear(e.converted)
	}
}

func (e *Evaluator) evaluate(s Subject) value {
	e.start(s)
	v := value{kind: unsure}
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
		return value{} // To fail the request would let one huge activity break everybody's feed.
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

// read counts the steps for scanning some bytes.
func (e *Evaluator) read(bytes int) { e.steps += bytes / stepBytes }

func (e *Evaluator) fields() *entry.Fields {
	if !e.decoded {
		e.decoded = true
		e.subject.Blob.Entry(e.subject.Row).Read(&e.entry)
	}
	return &e.entry
}

func (e *Evaluator) time() int64 { return e.subject.Blob.Rows()[e.subject.Row].Time }

// age is never negative, and stops at the longest duration.
func age(now, t int64) int64 {
	if t >= now {
		return 0
	}
	return int64(min(uint64(now-t), math.MaxInt64))
}

// variables are those of an expression. The features have no value as a whole, except to cel-go.
var variables = map[string]struct {
	declared *cel.Type
	read     node
}{
	"id":              {cel.StringType, func(e *Evaluator) value { return textValue(e.fields().ID) }},
	"actor":           {cel.StringType, func(e *Evaluator) value { return textValue(e.fields().Actor) }},
	"verb":            {cel.StringType, func(e *Evaluator) value { return textValue(e.fields().Verb) }},
	"object":          {cel.StringType, func(e *Evaluator) value { return textValue(e.fields().Object) }},
	"visibility":      {cel.StringType, func(e *Evaluator) value { return textValue(string(entry.Visibilities[e.fields().Visibility])) }},
	"about":           {names, func(e *Evaluator) value { return listValue(e.fields().About) }},
	"countries":       {names, func(e *Evaluator) value { return listValue(e.fields().Countries) }},
	"attrs":           {object, func(e *Evaluator) value { return value{kind: jsonObject, text: e.fields().Attrs} }},
	"time":            {cel.TimestampType, func(e *Evaluator) value { return value{kind: instant, bits: e.time()} }},
	"age":             {cel.DurationType, func(e *Evaluator) value { return value{kind: duration, bits: age(e.scope.Now, e.time())} }},
	"entity":          {cel.StringType, func(e *Evaluator) value { return textValue(e.subject.Origin.Entity) }},
	"affinity":        {cel.DoubleType, func(e *Evaluator) value { return doubleValue(e.subject.Origin.Affinity) }},
	"features":        {numbers, nil},
	"entity_features": {numbers, nil},
	"viewer":          {object, func(e *Evaluator) value { return value{kind: jsonObject, text: e.scope.Viewer} }},
	"now":             {cel.TimestampType, func(e *Evaluator) value { return value{kind: instant, bits: e.scope.Now} }},
}
