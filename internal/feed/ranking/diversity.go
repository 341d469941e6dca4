package ranking

import (
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A Rule allows at most Max activities with the same By among any Within in a row.
//
// The index nodes evaluate By to a key for each hit, and the broker orders the page by those keys.
type Rule struct {
	By     string `json:"by" yaml:"by"`
	Max    int    `json:"max" yaml:"max"`
	Within int    `json:"within" yaml:"within"`

	key *expr.Program
}

func (r *Rule) compile(field string) error {
	if r.Max < 1 || r.Within <= r.Max {
		return validate.Refuse(field, "want a max of at least 1, and a within that is larger")
	}
	key, err := expr.Key(r.By)
	if err != nil {
		return validate.Refuse(field+".by", "%v", err)
	}
	r.key = key
	return nil
}

// BoundRules evaluate a model's diversity rules for one request, on one goroutine. The zero value has no rules.
type BoundRules struct{ keys []*expr.Evaluator }

// BindRules returns the model's diversity rules for one request.
func (m *Model) BindRules(scope expr.Scope) BoundRules {
	var rules BoundRules
	for _, rule := range m.Diversity {
		rules.keys = append(rules.keys, rule.key.Bind(scope))
	}
	return rules
}

// AppendKeys appends an activity's key under each rule. Activities that are alike under a rule have the same key.
// The key zero means that the rule does not apply to the activity.
func (r BoundRules) AppendKeys(keys []uint64, subject expr.Subject) []uint64 {
	for i, evaluator := range r.keys {
		// The factor gives one value another key under each rule. It is odd, so it turns nothing but zero into zero.
		keys = append(keys, evaluator.Hash(subject)*uint64(2*i+1))
	}
	return keys
}

// AppendOutcomes appends how each rule has fared.
func (r BoundRules) AppendOutcomes(outcomes []expr.Outcome) []expr.Outcome {
	for _, evaluator := range r.keys {
		outcomes = append(outcomes, evaluator.Outcome())
	}
	return outcomes
}

// Cost returns the steps that the rules have taken so far. See [expr.Evaluator.Cost].
func (r BoundRules) Cost() (steps int) {
	for _, evaluator := range r.keys {
		steps += evaluator.Cost()
	}
	return steps
}
