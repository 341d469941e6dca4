package ranking

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const maxArms = 50

// An Experiment assigns viewers to models. It never changes.
type Experiment struct {
	Name        string `json:"name" yaml:"name"`
	Description string `json:"description,omitempty" yaml:"description"`
	// Salt makes one experiment's assignment independent of another's.
	Salt string `json:"salt" yaml:"salt"`
	// Segment is a condition on the viewer. Empty, it takes everybody.
	Segment string `json:"segment,omitempty" yaml:"segment"`
	// Priority decides between experiments whose segments overlap. The highest wins.
	Priority int   `json:"priority" yaml:"priority"`
	Arms     []Arm `json:"arms" yaml:"arms"`

	segment *expr.Program
}

// An Arm is the viewers who get one model.
type Arm struct {
	Name   string   `json:"name" yaml:"name"`
	Model  string   `json:"model" yaml:"model"`
	Weight *float64 `json:"weight" yaml:"weight"`
}

// ParseExperiment reads and validates an experiment, in YAML or JSON. If name is not empty, it is the experiment's.
func ParseExperiment(name string, document []byte) (*Experiment, error) {
	e := &Experiment{Name: name}
	if err := validate.Document(document, e); err != nil {
		return nil, err
	}
	if err := validate.CheckDocumentName(e.Name, name); err != nil {
		return nil, err
	}
	e.Salt = cmp.Or(e.Salt, e.Name)
	if e.Segment != "" {
		segment, err := expr.Segment(e.Segment)
		if err != nil {
			return nil, validate.Refuse("segment", "%v", err)
		}
		e.segment = segment
	}
	if err := e.completeArms(); err != nil {
		return nil, err
	}
	return e, nil
}

// completeArms fills in the arms' defaults, and validates them.
func (e *Experiment) completeArms() error {
	var total float64
	for i := range e.Arms {
		arm := &e.Arms[i]
		arm.Name = cmp.Or(arm.Name, arm.Model)
		arm.Weight = cmp.Or(arm.Weight, new(1.0))
		total += *arm.Weight
		field := fmt.Sprintf("arms[%d]", i)
		switch {
		case arm.Model == "":
			return validate.Refuse(field+".model", "is required")
		case slices.ContainsFunc(e.Arms[:i], func(other Arm) bool { return other.Name == arm.Name }):
			return validate.Refuse(field+".name", "another arm is called %q; give each a name of its own", arm.Name)
		case *arm.Weight < 0 || !usable(*arm.Weight):
			return validate.Refuse(field+".weight", "want a number from 0 up")
		}
	}
	if total == 0 || len(e.Arms) > maxArms {
		return validate.Refuse("arms", "want from 1 to %d, with a weight above 0 among them", maxArms)
	}
	return nil
}

// Assign returns the experiment that a viewer is in and their arm, or nil.
// Among experiments of equal priority, the earliest in the list wins.
func Assign(experiments []*Experiment, viewer string, scope expr.Scope) (*Experiment, *Arm) {
	var chosen *Experiment
	for _, e := range experiments {
		if chosen != nil && e.Priority <= chosen.Priority {
			continue
		}
		if e.includes(scope) {
			chosen = e
		}
	}
	if chosen == nil {
		return nil, nil
	}
	return chosen, chosen.arm(viewer)
}

// includes reports whether the scope's viewer is in the experiment's segment.
func (e *Experiment) includes(scope expr.Scope) bool {
	return e.segment == nil || e.segment.Bind(scope).Matches(expr.Subject{})
}

// arm chooses by weighted rendezvous hashing: each arm draws a number for the viewer, and the highest wins. The formula
// is in the manual, and running experiments depend on it, so it can never change.
//
// To cut one hash into ranges would be simpler, but a change to one weight would then move viewers between other arms.
func (e *Experiment) arm(viewer string) (winner *Arm) {
	var best float64
	for i := range e.Arms {
		arm := &e.Arms[i]
		hash := xxhash.Sum64String(e.Salt + "\x00" + arm.Name + "\x00" + viewer)
		uniform := (float64(hash>>12) + 0.5) / (1 << 52) // Above 0 and below 1.
		draw := *arm.Weight / -math.Log(uniform)
		if winner == nil || draw > best {
			winner = arm
			best = draw
		}
	}
	return winner
}
