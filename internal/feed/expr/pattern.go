package expr

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"strings"
	"unicode/utf8"

	"cel.dev/cel-go/common/decls"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// A regular expression takes, for each character of a text, a step for each of its instructions that is still alive.
// The length of its source says little of that: (.?){400}# keeps 1,600 alive, and package regexp can't be stopped.
//
// To charge for all of its instructions would be safe, but ^.{0,280}$ has 560 with only three alive, and would then
// fail on long texts. So a small pattern goes to package regexp, which has many shortcuts, and pays beforehand. A
// large one is run by a [machine], from the same instructions, and pays for those that it really visits.

const (
	// smallPattern is the most instructions for which the worst case is close enough to the usual one.
	smallPattern = 32
	// maxPatternWidth is the limit on the instructions that are alive at every character, whatever the text.
	maxPatternWidth = 1000

	// The steps for compiling: for a byte of the source, a Unicode class in it, and an instruction.
	patternByteSteps   = 20
	patternClassSteps  = 15_000
	patternOpcodeSteps = 100
)

var errPatternTooLarge = errors.New("the pattern is too large; use smaller counts, and fewer Unicode classes")

// A pattern is a compiled regular expression. Any number of goroutines may use it.
type pattern struct {
	source  string
	program *syntax.Prog
	small   *regexp.Regexp // Nil unless the pattern is small.
}

// compilePattern pays for each stage before it starts.
func compilePattern(m *meter, source string) (*pattern, error) {
	if !m.afford(len(source) * patternByteSteps) {
		return nil, errPatternTooLarge
	}
	if !m.afford(classSteps(source)) {
		return nil, errPatternTooLarge
	}
	tree, err := syntax.Parse(source, syntax.Perl)
	if err != nil {
		return nil, err
	}
	if !m.afford(countInstructions(tree) * patternOpcodeSteps) {
		return nil, errPatternTooLarge
	}
	p := &pattern{source: source}
	p.program, err = syntax.Compile(tree.Simplify())
	if err != nil {
		return nil, err
	}
	if len(p.program.Inst) <= smallPattern {
		p.small, err = regexp.Compile(source)
		return p, err
	}
	start := newMachine(p.program)
	start.enterAll(0)
	if start.visits > maxPatternWidth {
		return nil, fmt.Errorf(
			"the pattern takes %d steps for each character, and the limit is %d; use fewer optional parts",
			start.visits, maxPatternWidth)
	}
	return p, nil
}

// classSteps is for what the parser expands: \pL into hundreds of ranges and, under (?i), a range into the other case
// of each of its characters.
func classSteps(source string) int {
	steps := (strings.Count(source, `\p`) + strings.Count(source, `\P`)) * patternClassSteps
	if !ignoresCase.MatchString(source) {
		return steps
	}
	const lastWithCase = 0x1e943
	for _, rest := range strings.Split(source, "-")[1:] {
		end, _ := utf8.DecodeRuneInString(rest)
		if strings.HasPrefix(rest, `\x{`) {
			end = lastWithCase
		}
		if rest != "" {
			steps += 4 * min(int(end), lastWithCase)
		}
	}
	return steps
}

var ignoresCase = regexp.MustCompile(`\(\?[msU]*i`)

// countInstructions returns about how many a tree compiles to. The parser has kept that far from overflowing.
func countInstructions(tree *syntax.Regexp) int {
	n := 1
	if tree.Op == syntax.OpLiteral {
		n = len(tree.Rune)
	}
	for _, part := range tree.Sub {
		n += countInstructions(part)
	}
	if tree.Op == syntax.OpRepeat {
		n *= max(tree.Min, tree.Max, 1)
	}
	return n
}

// match reports whether the text has a match. The answer means nothing if the meter is exceeded afterwards.
//
// Patterns are the dearest thing that everyday models do. At their full price, one over short posts would use up a
// search's budget before it had its usual 20,000 candidates. So a quarter counts, and the deadline does the rest.
func (p *pattern) match(m *meter, text string) bool {
	before := m.steps
	matched := p.run(m, text)
	if !m.exceeded {
		m.rebate += (m.steps - before) * 3 / 4
	}
	return matched
}

func (p *pattern) run(m *meter, text string) bool {
	instructions := len(p.program.Inst)
	if p.small != nil {
		if !m.afford(len(text) * (4 + instructions/4)) {
			return false
		}
		return p.small.MatchString(text)
	}
	if m.machine == nil || m.machine.program != p.program {
		if !m.afford(instructions / copyBytes) {
			return false
		}
		m.machine = newMachine(p.program)
	}
	return m.machine.run(m, text)
}

// matchOperation is the function matches for cel-go. A pattern that is not written out is compiled when it is met.
func matchOperation(written map[string]*pattern) operation {
	return func(m *meter, args []ref.Val) ref.Val {
		text, isText := args[0].(types.String)
		source, isSource := args[1].(types.String)
		if !isText || !isSource {
			return decls.MaybeNoSuchOverload(overloads.Matches, args...)
		}
		m.pay(len(source) / stepBytes)
		p, err := m.pattern(written, string(source))
		m.endIfExceeded()
		if err != nil {
			return types.WrapErr(err)
		}
		matched := p.match(m, string(text))
		m.endIfExceeded()
		return types.Bool(matched)
	}
}

// pattern compiles a source, unless it is written out or is the last that was compiled.
func (m *meter) pattern(written map[string]*pattern, source string) (*pattern, error) {
	if p := written[source]; p != nil {
		return p, nil
	}
	if m.recent != nil && m.recent.source == source {
		return m.recent, nil
	}
	p, err := compilePattern(m, source)
	if err != nil {
		return nil, err
	}
	m.recent = p
	return p, nil
}
