package ranking

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

// A comparison is the model relevance and a batch of activities, for our scorer and for cel-go's evaluator.
// cel-go gets its best: one optimised program for the whole model, and its variables converted beforehand.
type comparison struct {
	scorer    Scorer
	batch     expr.Batch
	program   cel.Program
	variables []cel.Activation
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newComparison() *comparison {
	now := time.Unix(1e9, 0)
	m := must(Relevance())
	c := &comparison{scorer: m.Bind(expr.Scope{Now: now.UnixNano()})}
	const perBlob = 16
	for range expr.BatchSize / perBlob {
		var data string
		for range perBlob {
			i := len(c.variables)
			age := time.Duration(i)*time.Hour + time.Second
			likes := float64(i * i % 1100)
			comments := float64(i % 9)
			features := []entry.Feature{{Name: "comments", Value: comments}, {Name: "likes", Value: likes}}
			data += string(entry.NewEntry(&schemas.Activity{Time: now.Add(-age)}).WithFeatures(features))
			c.variables = append(c.variables, must(cel.NewActivation(map[string]any{
				"age":      types.Duration{Duration: age},
				"affinity": types.Double(0.25),
				"features": map[string]any{"likes": types.Double(likes), "comments": types.Double(comments)},
			})))
		}
		blob := must(entry.DecodeBlob(data, perBlob))
		c.batch.Add(expr.Run{Origin: &expr.Origin{Affinity: 0.25}, Blob: blob, To: perBlob})
	}
	c.program = plainProgram(m)
	return c
}

// plainProgram compiles a model with nothing but cel-go and package math.
func plainProgram(m *Model) cel.Program {
	log1p := func(x ref.Val) ref.Val { return types.Double(math.Log1p(float64(x.(types.Double)))) }
	decay := func(age, half ref.Val) ref.Val {
		halvings := float64(age.(types.Duration).Duration) / float64(half.(types.Duration).Duration)
		return types.Double(math.Exp(-math.Ln2 * halvings))
	}
	durations := []*cel.Type{cel.DurationType, cel.DurationType}
	env := must(cel.NewEnv(
		cel.Variable("age", cel.DurationType),
		cel.Variable("affinity", cel.DoubleType),
		cel.Variable("features", cel.MapType(cel.StringType, cel.DoubleType)),
		cel.Function("log1p",
			cel.Overload("log1p", []*cel.Type{cel.DoubleType}, cel.DoubleType, cel.UnaryBinding(log1p))),
		cel.Function("exp_decay", cel.Overload("exp_decay", durations, cel.DoubleType, cel.BinaryBinding(decay))),
	))
	var terms []string
	for _, f := range m.Features {
		terms = append(terms, fmt.Sprintf("%f * %s", *f.Weight, f.Expr))
	}
	tree, issues := env.Compile(strings.Join(terms, " + "))
	return must(env.Program(must(tree, issues.Err()), cel.EvalOptions(cel.OptOptimize)))
}

func TestRelevanceScoresAsCELsEvaluatorDoes(t *testing.T) {
	c := newComparison()
	for i, got := range c.scorer.Sums(&c.batch) {
		want, _, err := c.program.Eval(c.variables[i])
		if err != nil || math.Abs(got-want.Value().(float64)) > 1e-12 {
			t.Fatalf("activity %d: got %v, want %v, %v", i, got, want, err)
		}
	}
}

// Each blob has one activity without the feature, which gets the default.
func TestNoSumExceedsTheCeilingOfItsBlob(t *testing.T) {
	testbed.Check(t, func(t *rapid.T) {
		number := rapid.Float64Range(-5, 5)
		source := rapid.SampledFrom([]string{"features.x", "abs(features.x)", "1 / features.x", "log(features.x)"})
		document := fmt.Sprintf(`{bias: %f, features: [{name: x, expr: %q, weight: %f, default: %f}]}`,
			number.Draw(t, "bias"), source.Draw(t, "expr"), number.Draw(t, "weight"), number.Draw(t, "default"))
		scorer := must(Parse("m", []byte(document))).Bind(expr.Scope{})

		bare := entry.NewEntry(&schemas.Activity{Time: time.Unix(0, 0)})
		data := string(bare)
		values := rapid.SliceOfN(number, 0, 4).Draw(t, "values")
		for _, x := range values {
			data += string(bare.WithFeatures([]entry.Feature{{Name: "x", Value: x}}))
		}
		blob := must(entry.DecodeBlob(data, len(values)+1))
		var batch expr.Batch
		batch.Add(expr.Run{Blob: blob, To: len(values) + 1})

		ceiling := scorer.Ceiling(&expr.Extent{Blob: blob})
		if best := slices.Max(scorer.Sums(&batch)); best > ceiling {
			t.Fatalf("the sum %v exceeds the ceiling %v", best, ceiling)
		}
	})
}

func BenchmarkScore(b *testing.B) {
	c := newComparison()
	b.Run("compiled", func(b *testing.B) {
		for b.Loop() {
			c.scorer.Sums(&c.batch)
		}
		b.ReportMetric(float64(b.Elapsed())/float64(b.N*expr.BatchSize), "ns/activity")
	})
	b.Run("cel-go", func(b *testing.B) {
		for b.Loop() {
			for _, variables := range c.variables {
				if _, _, err := c.program.Eval(variables); err != nil {
					b.Fatal(err)
				}
			}
		}
		b.ReportMetric(float64(b.Elapsed())/float64(b.N*expr.BatchSize), "ns/activity")
	})
}
