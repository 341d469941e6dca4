package expr

import (
	"regexp/syntax"
	"strings"
	"unicode/utf8"
)

// A machine follows all the ways through a program at once, at one place in a text after another. It belongs to
// one meter.
type machine struct {
	program *syntax.Prog
	// Every match starts with prefix and, if the program is anchored, at the start of the text.
	prefix   string
	anchored bool
	// place counts the places reached so far, and entered has the one at which each instruction was last entered.
	place   int
	entered []int
	// visits counts the instructions entered at this place, of which waiting want a character.
	visits  int
	waiting []*syntax.Inst
	matched bool
	// arrived are the instructions to which the last character has led.
	arrived []uint32
}

func newMachine(program *syntax.Prog) *machine {
	prefix, _ := program.Prefix()
	return &machine{
		program:  program,
		prefix:   prefix[:min(len(prefix), stepBytes)],
		anchored: program.StartCond()&syntax.EmptyBeginText != 0,
		entered:  make([]int, len(program.Inst)),
	}
}

// run pays after each character, which takes no more steps than the program has instructions.
func (m *machine) run(payer *meter, text string) bool {
	m.matched = false
	m.arrived = m.arrived[:0]
	const none = rune(-1)
	previous := none
	for {
		if len(m.arrived) == 0 && m.prefix != "" {
			_, rest, found := strings.Cut(text, m.prefix)
			paid := payer.afford((len(text) - len(rest)) / stepBytes)
			if !paid || !found {
				return false
			}
			text = text[len(text)-len(rest)-len(m.prefix):]
		}
		next := none
		width := 0
		if text != "" {
			next, width = utf8.DecodeRuneInString(text)
		}
		m.enterAll(syntax.EmptyOpContext(previous, next))
		paid := payer.afford(m.visits)
		if !paid || m.matched || text == "" {
			return m.matched
		}
		m.consume(next)
		if m.anchored && len(m.arrived) == 0 {
			return false
		}
		previous = next
		text = text[width:]
	}
}

// enterAll moves on to a new place, where the ways that have arrived go on and a new one starts.
func (m *machine) enterAll(around syntax.EmptyOp) {
	m.place++
	m.visits = 0
	m.waiting = m.waiting[:0]
	m.enter(uint32(m.program.Start), around)
	for _, at := range m.arrived {
		m.enter(at, around)
	}
}

// enter follows an instruction as far as it leads without a character. around has the assertions that hold here.
func (m *machine) enter(at uint32, around syntax.EmptyOp) {
	for m.entered[at] != m.place {
		m.entered[at] = m.place
		m.visits++
		instruction := &m.program.Inst[at]
		switch instruction.Op {
		case syntax.InstAlt, syntax.InstAltMatch:
			m.enter(instruction.Arg, around)
		case syntax.InstCapture, syntax.InstNop:
		case syntax.InstEmptyWidth:
			if syntax.EmptyOp(instruction.Arg)&^around != 0 {
				return
			}
		case syntax.InstMatch:
			m.matched = true
			return
		case syntax.InstFail:
			return
		case syntax.InstRune, syntax.InstRune1, syntax.InstRuneAny, syntax.InstRuneAnyNotNL:
			m.waiting = append(m.waiting, instruction)
			return
		}
		at = instruction.Out
	}
}

// consume takes a character, with which some of the waiting ways go on.
func (m *machine) consume(character rune) {
	m.arrived = m.arrived[:0]
	for _, instruction := range m.waiting {
		if instruction.MatchRune(character) {
			m.arrived = append(m.arrived, instruction.Out)
		}
	}
}
