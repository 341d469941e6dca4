// Package ranking owns the documents that rank a feed: models, and the experiments that choose between them.
//
// A document is validated and compiled when it is parsed. It never changes afterwards, so all requests share it. What
// does change while a request is scored is in that request's own [Scorer] and [BoundRules].
package ranking

import (
	_ "embed"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// Newest names the order of time, which needs no model.
const Newest = "newest"

// The limits on a model.
const (
	maxFeatures   = 100
	maxRules      = 8
	maxCandidates = 500_000
	maxWindow     = 100 * 365 * 24 * time.Hour
	// maxValue bounds weights and features, so that no sum of them overflows.
	maxValue = 1e100
)

// A Model scores activities. It never changes.
type Model struct {
	Name        string `json:"name" yaml:"name"`
	Description string `json:"description,omitempty" yaml:"description"`
	// The candidates are the newest Candidates activities within Window.
	Window     validate.Duration `json:"window" yaml:"window"`
	Candidates int               `json:"candidates" yaml:"candidates"`
	// Scorer is "linear" or "logistic". See [Model.Score].
	Scorer   string    `json:"scorer" yaml:"scorer"`
	Bias     float64   `json:"bias" yaml:"bias"`
	Features []Feature `json:"features" yaml:"features"`
	// Dedupe shows an object once, however many have shared it.
	Dedupe    bool   `json:"dedupe" yaml:"dedupe"`
	Diversity []Rule `json:"diversity,omitempty" yaml:"diversity"`
	// Then is what follows the ranked activities: all others, newest first, or the end.
	Then string `json:"then" yaml:"then"`

	document string
}

// A Feature adds its value, times its weight, to the score.
type Feature struct {
	Name   string   `json:"name" yaml:"name"`
	Expr   string   `json:"expr" yaml:"expr"`
	Weight *float64 `json:"weight" yaml:"weight"`
	// Default stands in where Expr reads something that is missing, or is not finite.
	Default float64 `json:"default,omitempty" yaml:"default"`

	number *expr.Number
}

//go:embed relevance.yaml
var relevance []byte

// Relevance returns the built-in model.
func Relevance() (*Model, error) { return Parse("", relevance) }

// Parse reads, validates and compiles a model, in YAML or JSON. If name is not empty, it is the model's.
func Parse(name string, document []byte) (*Model, error) {
	m := &Model{
		Name:       name,
		Window:     validate.Duration(14 * 24 * time.Hour),
		Candidates: 20_000,
		Scorer:     "linear",
		Dedupe:     true,
		Then:       Newest,
	}
	if err := validate.Document(document, m); err != nil {
		return nil, err
	}
	if err := errors.Join(validate.CheckDocumentName(m.Name, name), m.check()); err != nil {
		return nil, err
	}
	for i := range m.Features {
		if err := m.compileFeature(i); err != nil {
			return nil, err
		}
	}
	for i := range m.Diversity {
		if err := m.Diversity[i].compile(fmt.Sprintf("diversity[%d]", i)); err != nil {
			return nil, err
		}
	}
	canonical, err := validate.Marshal(m)
	m.document = string(canonical)
	return m, err
}

// compiled has the models that brokers have sent lately. Each search carries its model as a document.
var compiled, _ = lru.New[string, *Model](256) // The only error is for a size that isn't positive.

// Cached returns the model whose [Model.Document] is given, which may have been compiled before.
func Cached(document string) (*Model, error) {
	if m, ok := compiled.Get(document); ok {
		return m, nil
	}
	m, err := Parse("", []byte(document))
	if err != nil {
		return nil, err
	}
	compiled.Add(strings.Clone(document), m) // The document may be a slice of a large request.
	return m, nil
}

func (m *Model) check() error {
	switch {
	case m.Name == Newest:
		return validate.Refuse("name", "%q is the order of time; choose another", Newest)
	case m.Window <= 0 || time.Duration(m.Window) > maxWindow:
		return validate.Refuse("window", "want a duration such as 72h, of up to 100 years")
	case m.Candidates < 1 || m.Candidates > maxCandidates:
		return validate.Refuse("candidates", "want a number from 1 to %d", maxCandidates)
	case m.Scorer != "linear" && m.Scorer != "logistic":
		return validate.Refuse("scorer", "want linear or logistic")
	case !usable(m.Bias):
		return validate.Refuse("bias", "want a finite number")
	case len(m.Features) < 1 || len(m.Features) > maxFeatures:
		return validate.Refuse("features", "want from 1 to %d", maxFeatures)
	case len(m.Diversity) > maxRules:
		return validate.Refuse("diversity", "has more than %d rules", maxRules)
	case m.Then != Newest && m.Then != "end":
		return validate.Refuse("then", "want newest or end")
	}
	return nil
}

// usable reports whether a number may go into a sum. NaN may not.
func usable(x float64) bool { return math.Abs(x) <= maxValue }

func (m *Model) compileFeature(i int) error {
	feature := &m.Features[i]
	field := fmt.Sprintf("features[%d]", i)
	nameTaken := slices.ContainsFunc(m.Features[:i], func(other Feature) bool { return other.Name == feature.Name })
	switch {
	case feature.Name == "" || nameTaken:
		return validate.Refuse(field+".name", "want a name that no other feature has")
	case feature.Weight == nil || !usable(*feature.Weight):
		return validate.Refuse(field+".weight", "want a finite number")
	case !usable(feature.Default):
		return validate.Refuse(field+".default", "want a finite number")
	}
	number, err := expr.CompileNumber(feature.Expr)
	if err != nil {
		return validate.Refuse(field+".expr", "%v", err)
	}
	feature.number = number
	return nil
}

// Document returns the model as JSON, with its defaults filled in.
func (m *Model) Document() string { return m.document }

// Score turns a [Scorer]'s sum into what a client sees. A higher sum never has a lower score.
func (m *Model) Score(sum float64) float64 {
	if m.Scorer == "logistic" {
		return 1 / (1 + math.Exp(-sum))
	}
	return sum
}
